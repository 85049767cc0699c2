"""A nonlinear model as the callbacks that the nonlinear methods take."""

import numpy as np

from blockpivot.bridges.pyomo.read.box import Box
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.bridges.pyomo.read.nonlinear_terms import NonlinearTerms
from blockpivot.bridges.pyomo.read.terms import values_of
from blockpivot.bridges.pyomo.routes.taped import tape_arrays
from blockpivot.models.affine_rows import Ranges
from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.kernels.csr import rows_reaching
from blockpivot.models.nonlinear.differences import differenced
from blockpivot.models.nonlinear.fixed import SingularVariables, singular_variables
from blockpivot.models.nonlinear.measures import clipped
from blockpivot.models.nonlinear.problems import NLP, Domain
from blockpivot.models.nonlinear.tape import Tape
from blockpivot.models.nonlinear.taped import nlp_on_tape
from blockpivot.models.result import Result
from blockpivot.solvers.nonlinear.interior.warm_start import NLPCache
from blockpivot.solvers.nonlinear.restarts import start_off_the_bounds


def starting_domain(model: ModelData, nonlinear_terms: NonlinearTerms, box: Box) -> Domain:
    """Return the bounds, and the variables' values within them; 0 stands in for a missing one."""
    values = values_of(model.variables.components[: nonlinear_terms.n])
    lower, upper = box.lower[: len(values)] + 0.0, box.upper[: len(values)] + 0.0
    values[~np.isfinite(values)] = 0
    return Domain(clipped(values, lower, upper), lower, upper)


def functions_of(
    model: ModelData,
    terms: NonlinearTerms,
    ranges: Ranges,
    domain: Domain,
    cache: NLPCache | None = None,
) -> "TapedFunctions | Functions":
    if all(call.order == 2 for call in terms.graph.calls):
        return TapedFunctions(model, terms, ranges, domain, cache)
    return Functions(model, terms, ranges, domain)


class TapedFunctions:
    """The objective and some ranges of a model that has all its second derivatives."""

    def __init__(
        self,
        model: ModelData,
        terms: NonlinearTerms,
        ranges: Ranges,
        domain: Domain,
        cache: NLPCache | None,
    ) -> None:
        arrays = tape_arrays(terms, ranges.body, model.objective, model.sense)
        self._tape = cache.tape(arrays) if cache else Tape(*arrays)
        self._ranges, self._domain = ranges, domain
        self._term_nodes = terms.nodes
        self._singular: SingularVariables | None = None
        fixed = domain.lb == domain.ub
        if (
            np.count_nonzero(fixed)
            and not np.isfinite(self._tape.jacobian_entries(domain.start)).all()
        ):
            self._singular = singular_variables(self._tape, fixed, start_off_the_bounds(domain))
        if singular := self._singular:
            self._tape = Tape(*arrays.with_constants(singular.columns, singular.values))

    def program(self) -> NLP:
        ranges, n = self._ranges, self._tape.n
        upper = np.maximum(ranges.lower, ranges.upper)
        return nlp_on_tape(
            self._tape, self._domain, ranges.lower, upper, ~rows_reaching(ranges.body.matrix, n)
        )

    def extend(self, result: Result) -> None:
        """Give a result the columns of the nonlinear terms too."""
        if result.x is not None and result.objective is not None:
            if singular := self._singular:
                y, duals = result.row_duals, result.bound_duals
                if y is not None and duals is not None:
                    duals[singular.columns] = singular.duals(result.x, y)
                # As on an active bound, x log x keeps x just off 0, where Pyomo can evaluate it.
                result.x = np.where(singular.columns, singular.values, result.x)
            of_terms = self._tape.node_values(result.x, self._term_nodes)
            result.x = np.concatenate([result.x, of_terms])
            if result.bound_duals is not None:
                result.bound_duals = np.concatenate([result.bound_duals, np.zeros(len(of_terms))])


class Functions:
    """The same for a model with external functions that lack derivatives.

    Each is affine or quadratic in the columns e(x), which are the variables and then the nonlinear
    terms. Its derivatives follow from those of e by the chain rule.
    """

    def __init__(
        self, model: ModelData, nonlinear_terms: NonlinearTerms, ranges: Ranges, domain: Domain
    ) -> None:
        self._objective, self._sense, self._ranges = model.objective, model.sense, ranges
        self._domain, self._n = domain, nonlinear_terms.n
        self._of_rows = nonlinear_terms.used_by(ranges.body.matrix)
        self._of_objective = nonlinear_terms.used_by(
            model.objective.left.matrix, model.objective.right.matrix
        )
        self._outer_hessian = model.sense * model.objective.hessian()
        self._columns_by_value: dict[float, Vector] = {}
        """For a black-box objective, the columns at each point that it was asked about."""

    def program(self) -> NLP:
        """Return the NLP, with every derivative that the model's external functions allow."""
        row_order, objective_order = self._of_rows.order, self._of_objective.order
        has_gradient = objective_order > 0
        has_hessian = row_order == 2 and (objective_order == 2 or not has_gradient)
        return NLP(
            self._domain,
            self._value,
            self._gradient if has_gradient else None,
            self._rows,
            self._jacobian if row_order else differenced(self._rows, self._domain),
            self._hessian if has_hessian else None,
            self._ranges.lower,
            np.maximum(self._ranges.lower, self._ranges.upper),
            ~rows_reaching(self._ranges.body.matrix, self._n),
            differenced=not row_order,
        )

    def extend(self, result: Result) -> None:
        """Give a result all the columns, without asking a black box again."""
        if (x := result.x) is None or result.objective is None:
            return
        known = self._columns_by_value.get(result.objective)
        if known is None or not np.array_equal(known[: self._n], x):
            known = self._of_objective.at(x)
        result.x = np.where(known != 0, known, self._of_rows.at(x))
        if result.bound_duals is not None:
            result.bound_duals = np.pad(result.bound_duals, (0, len(known) - self._n))

    def _value(self, x: Vector) -> float:
        extended = self._of_objective.at(x)
        value = self._sense * self._objective.at(extended)
        if not self._of_objective.order:
            self._columns_by_value[value] = extended
        return value

    def _gradient(self, x: Vector) -> Vector:
        inner = self._of_objective.jacobian(x)
        return self._sense * self._objective.slope_at(self._of_objective.at(x)) @ inner

    def _rows(self, x: Vector) -> Vector:
        return self._ranges.body.at(self._of_rows.at(x))

    def _jacobian(self, x: Vector) -> Matrix:
        return self._ranges.body.matrix @ self._of_rows.jacobian(x)

    def _hessian(self, x: Vector, y: Vector) -> Matrix:
        """Return the Hessian of the Lagrangian, objective - y'rows, less a black box's part."""
        total = self._of_rows.hessian(x, -y @ self._ranges.body.matrix)
        part = self._of_objective
        if not part.order:
            return total
        inner = part.jacobian(x)
        total += part.hessian(x, self._sense * self._objective.slope_at(part.at(x)))
        return total + inner.T.tocsr() @ (self._outer_hessian @ inner)
