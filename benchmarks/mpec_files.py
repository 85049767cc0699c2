"""Programs with pairs, stored as CasADi functions: their Pyomo model, their grade, and Ipopt's run.

Minimise f(x), with bounds on x and g(x), where G(x) is >= 0 if H(x) is on its lower limit, <= 0 if
on its upper one, and 0 in between.
"""

import json
import lzma
import operator
import time

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.mpec import ComplementarityList, complements

FEASIBLE = 1e-6
PAIRS_HOLD = 1e-4  # a product that is relaxed to t leaves both members at its square root
PRODUCT_BOUNDS = 10.0 ** -np.arange(11)
FINAL_BOUND = 1e-6  # from here on, Ipopt's sequence ends at the first feasible point
INFINITE = 1e20
OPERATIONS = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_FABS: abs,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_EXP: pyo.exp,
    ca.OP_LOG: pyo.log,
    ca.OP_SQRT: pyo.sqrt,
    ca.OP_SIN: pyo.sin,
    ca.OP_COS: pyo.cos,
}


class Program:
    def __init__(self, path):
        stored = json.loads(lzma.decompress(path.read_bytes()))
        self.x_limits, self.g_limits, self.H_limits = (limits_of(stored, key) for key in "wgH")
        self.start = np.ravel(stored["w0"]).astype(float)
        self.x = ca.SX.sym("x", len(self.start))
        texts = [stored.get(f"{key}_fun") for key in "fgGH"]
        parts = [ca.Function.deserialize(text)(self.x) if text else ca.SX(0, 1) for text in texts]
        self.parts = [ca.densify(ca.vec(part)) for part in parts]
        self.function = ca.Function("parts", [self.x], self.parts)

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.start)), bounds=lambda m, j: finite(self.x_limits[:, j]))
        load(m, self.start.clip(*self.x_limits))
        f, g, G, H = self.expressions(m.x)
        m.cost, m.rows = pyo.Objective(expr=f[0]), pyo.ConstraintList()
        m.pairs, m.program = ComplementarityList(), self
        for i, body in g.items():
            low, high = finite(self.g_limits[:, i])
            if not isinstance(body, float) and (low, high) != (None, None):
                m.rows.add(body == low if low == high else (low, body, high))
        for i in sorted(H):
            m.pairs.add(pair(H[i], G[i], *finite(self.H_limits[:, i])))
        return m

    def expressions(self, x):
        """Replay the function's instructions on Pyomo's variables."""
        function, work, outputs = self.function, {}, [{} for _ in self.parts]
        for k in range(function.n_instructions()):
            kind, reads = function.instruction_id(k), function.instruction_input(k)
            writes = function.instruction_output(k)
            if kind == ca.OP_OUTPUT:
                outputs[writes[0]][writes[1]] = work[reads[0]]
            elif kind == ca.OP_INPUT:
                work[writes[0]] = x[reads[1]]
            elif kind == ca.OP_CONST:
                work[writes[0]] = function.instruction_constant(k)
            else:
                work[writes[0]] = OPERATIONS[kind](*(work[each] for each in reads))
        return outputs

    def holds_at(self, x):
        _, g, G, H = (part.full().ravel() for part in self.function(x))
        values, limits = np.append(x, g), np.hstack([self.x_limits, self.g_limits])
        rows_hold = abs(values - values.clip(*limits)) <= FEASIBLE * np.maximum(1, abs(values))
        return rows_hold.all() and (abs(H - (H - G).clip(*self.H_limits)) <= PAIRS_HOLD).all()

    def relaxation(self):
        """Return Scholtes's, whose parameter bounds the products, and the limits of its rows."""
        (f, g, G, H), bound = self.parts, ca.SX.sym("bound")
        signs = np.where(np.isinf(self.H_limits[::-1]), 0, [[-np.inf], [np.inf]])
        products = [
            (H[i] - limit) * G[i] - bound
            for i, limits in enumerate(self.H_limits.T)
            for limit in limits[np.isfinite(limits)]
        ]
        at_most_zero = np.repeat([[-np.inf], [0]], len(products), axis=1)
        nlp = {"x": self.x, "p": bound, "f": f, "g": ca.vertcat(g, H, G, *products)}
        return nlp, np.hstack([self.g_limits, self.H_limits, signs, at_most_zero])


def limits_of(stored, key):
    limits = np.array([np.ravel(stored.get(end + key, [])) for end in ("lb", "ub")], float)
    return np.where(abs(limits) >= INFINITE, np.copysign(np.inf, limits), limits)


def finite(limits):
    return tuple(float(limit) if np.isfinite(limit) else None for limit in limits)


def pair(side, function, low, high):
    if low is None and high is None:
        return complements(function == 0, side)
    if low is None:
        return complements(side <= high, function <= 0)
    if high is None:
        return complements(side >= low, function >= 0)
    return complements(pyo.inequality(low, side, high), function)


def load(m, x):
    for variable, value in zip(m.x.values(), x.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)


def read_mpec(path):
    return Program(path).model()


def meets_its_pairs(m):
    return m.program.holds_at(np.array([variable.value for variable in m.x.values()], float))


def ipopt_on_relaxations(m, limit):
    """Tighten the bound tenfold for each solve, which starts from the last one's point."""
    p = m.program
    nlp, (low, high) = p.relaxation()
    options = {"print_level": 0, "sb": "yes", "max_wall_time": limit, "bound_relax_factor": 0}
    quiet = {"ipopt": options, "print_time": False, "show_eval_warnings": False}
    solver, x, seconds = ca.nlpsol("peer", "ipopt", nlp, quiet), p.start, 0.0
    for bound in PRODUCT_BOUNDS:
        start = time.perf_counter()
        found = solver(x0=x, p=bound, lbx=p.x_limits[0], ubx=p.x_limits[1], lbg=low, ubg=high)
        x, seconds = found["x"].full().ravel(), seconds + time.perf_counter() - start
        if seconds > limit:
            return seconds, "time limit", False
        if bound <= FINAL_BOUND and p.holds_at(x):
            break
    load(m, x)
    return seconds, solver.stats()["return_status"], solver.stats()["success"]
