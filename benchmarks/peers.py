"""Other solvers. Each function prepares native input and returns the call.

A QP is a dict with the arguments of `blockpivot.solve_qp`. `tol` is both the absolute and the
relative tolerance, and by default blockpivot's own. The calls return x, then the row and bound
duals in blockpivot's signs, then the solver's claim: "optimal", "infeasible" or None.
"""

import numpy as np
import scipy.sparse as sp

TOL = 1e-9


def _dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def _stacked(qp):
    """Return the rows and the finite bounds as one matrix with its limits."""
    bounded = np.flatnonzero(np.isfinite(qp["lb"]) | np.isfinite(qp["ub"]))
    rows = sp.vstack([sp.csr_array(qp["A"]), sp.eye_array(len(qp["q"]), format="csr")[bounded]])
    lower, upper = np.r_[qp["row_lb"], qp["lb"][bounded]], np.r_[qp["row_ub"], qp["ub"][bounded]]

    def split(duals):
        on_bounds = np.zeros(len(qp["q"]))
        on_bounds[bounded] = duals[len(qp["row_lb"]) :]
        return duals[: len(qp["row_lb"])], on_bounds

    return rows.tocsr(), lower, upper, split


def piqp(qp, limit, tol=TOL):
    import piqp

    sparse = sp.issparse(qp["P"])
    native = sp.csc_matrix if sparse else lambda matrix: np.asfortranarray(_dense(matrix))
    equal = qp["row_lb"] == qp["row_ub"]
    P, A, G = native(qp["P"]), native(qp["A"][equal]), native(qp["A"][~equal])
    limits = qp["row_lb"][~equal], qp["row_ub"][~equal], qp["lb"], qp["ub"]
    claims = {piqp.PIQP_SOLVED: "optimal", piqp.PIQP_PRIMAL_INFEASIBLE: "infeasible"}

    def call():
        solver = piqp.SparseSolver() if sparse else piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tol
        solver.setup(P, qp["q"], A, qp["row_lb"][equal], G, *limits)
        claim = claims.get(solver.solve())
        result, y = solver.result, np.empty(len(equal))
        y[equal], y[~equal] = -result.y, result.z_l - result.z_u
        return result.x.copy(), y, result.z_bl - result.z_bu, claim

    return call


def clarabel(qp, limit, tol=TOL):
    import clarabel

    rows, lower, upper, split = _stacked(qp)
    equal = np.flatnonzero(lower == upper)
    above, below = (np.flatnonzero(np.isfinite(side) & (lower != upper)) for side in (upper, lower))
    A = sp.csc_matrix(sp.vstack([rows[equal], rows[above], -rows[below]]))
    b = np.r_[upper[equal], upper[above], -lower[below]]
    cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below))]
    P = sp.csc_matrix(sp.triu(qp["P"]))
    owner = np.r_[equal, above, below]
    sign = np.where(np.arange(len(b)) < len(equal) + len(above), -1, 1)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit, settings.max_threads = False, limit, 1
    settings.tol_feas = settings.tol_gap_abs = tol
    settings.tol_gap_rel = tol
    claims = {"Solved": "optimal", "PrimalInfeasible": "infeasible"}

    def call():
        solution = clarabel.DefaultSolver(P, qp["q"], A, b, cones, settings).solve()
        duals = np.bincount(owner, sign * np.array(solution.z), len(lower))
        return np.array(solution.x), *split(duals), claims.get(str(solution.status))

    return call


def osqp(qp, limit, tol=TOL):
    import osqp

    rows, lower, upper, split = _stacked(qp)
    P, A = sp.csc_matrix(sp.triu(qp["P"])), sp.csc_matrix(rows)
    settings = {"eps_abs": tol, "eps_rel": tol, "max_iter": 10**8, "time_limit": limit}
    claims = {"solved": "optimal", "primal infeasible": "infeasible"}

    def call():
        solver = osqp.OSQP()
        solver.setup(P, qp["q"], A, lower, upper, verbose=False, polishing=True, **settings)
        result = solver.solve(raise_error=False)
        return result.x, *split(-result.y), claims.get(result.info.status)

    return call


def daqp(qp, limit, tol=TOL):
    import daqp

    P, A = np.ascontiguousarray(_dense(qp["P"])), np.ascontiguousarray(_dense(qp["A"]))
    lower = np.maximum(np.r_[qp["lb"], qp["row_lb"]], -1e30)
    upper = np.minimum(np.r_[qp["ub"], qp["row_ub"]], 1e30)
    q = qp["q"]
    return lambda: daqp.solve(P, q, A, upper, lower, primal_tol=tol, iter_limit=10**6)


def highs(qp, limit, tol=TOL):
    import highspy

    model, A = highspy.HighsModel(), sp.csc_array(qp["A"])
    lp = model.lp_
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = qp["q"], qp["lb"], qp["ub"]
    lp.row_lower_, lp.row_upper_ = qp["row_lb"], qp["row_ub"]
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    if (P := sp.csc_array(sp.tril(qp["P"]))).nnz:
        hessian = model.hessian_
        hessian.dim_, hessian.start_, hessian.index_ = A.shape[1], P.indptr, P.indices
        hessian.value_ = P.data
    options = {"output_flag": False, "threads": 1, "time_limit": float(limit)}
    options |= {"primal_feasibility_tolerance": tol, "dual_feasibility_tolerance": tol}
    statuses = highspy.HighsModelStatus
    claims = {statuses.kOptimal: "optimal", statuses.kInfeasible: "infeasible"}

    def call():
        solver = highspy.Highs()
        for name, value in options.items():
            solver.setOptionValue(name, value)
        solver.passModel(model)
        solver.run()
        solution = solver.getSolution()
        vectors = map(np.array, (solution.col_value, solution.row_dual, solution.col_dual))
        return *vectors, claims.get(solver.getModelStatus())

    return call
