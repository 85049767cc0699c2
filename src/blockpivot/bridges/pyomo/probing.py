"""A model's arrays at other values of one Param, in the same rows and columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.base.param import ParamData
from pyomo.core.base.var import VarData

from blockpivot.bridges.pyomo.conditions import square_conditions
from blockpivot.bridges.pyomo.errors import ModelError, names
from blockpivot.bridges.pyomo.optimization import program_of
from blockpivot.bridges.pyomo.reading import ModelData, ModelReader
from blockpivot.bridges.pyomo.square_system import SquareSystem, with_every_variable
from blockpivot.models.inputs import Matrix, Vector
from blockpivot.models.problems import LCP, QP, arguments_of

_ROUNDING = 1e-11


@dataclass(frozen=True)
class Sample:
    """A model as one problem. Every Constraint of an optimization model is a row of it."""

    model: ModelData
    problem: LCP | QP
    system: SquareSystem | None

    def point(self, z: Vector) -> Vector:
        """Return the model's variables; those that no condition holds are zero."""
        return (
            self.system.spread(z, np.zeros(self.model.variable_count))[: self.model.variable_count]
            if self.system
            else z
        )

    def duals(self, x: Vector, y: Vector) -> Vector:
        model = self.model
        if not self.system:
            return model.sense * y
        return np.append(np.zeros(len(model.constraint_components)), model.pairs.function.at(x))

    def conflict(self, certificate: Vector) -> str:
        rows = np.flatnonzero(certificate)
        return names(self.model.conditions(self.system.owners[rows] if self.system else rows))

    def data(self) -> dict[str, Any]:
        """Return the problem's arguments, with zero for a limit that is none."""
        return {
            name: sp.csr_array(each) if each.ndim == 2 else np.where(np.isinf(each), 0.0, each)
            for name, each in arguments_of(self.problem).items()
        }


class Prober:
    """Reads the model with a Param set to another value, and puts the value back at once."""

    def __init__(self, block: Any, parameter: Any = None, value: float | None = None) -> None:
        self._block, self._reader = block, ModelReader()
        self.base: Sample = self._read(parameter, value, None)

    def at(self, parameter: Any, value: float) -> Sample:
        sample, base = self._read(parameter, value, self.base), self.base
        limits = [name for name in arguments_of(base.problem) if name.endswith(("lb", "ub"))]
        if not all(
            np.array_equal(*(np.isinf(getattr(each.problem, name)) for each in (sample, base)))
            for name in limits
        ):
            raise _restructures(parameter)
        return sample

    def _read(self, parameter: Any, value: float | None, base: Sample | None) -> Sample:
        leading = base.model.variables.components if base else None
        if parameter is None:
            return _sample(self._reader.read(self._block), None, None)
        kept, parameter._value = parameter._value, value
        try:
            return _sample(self._reader.read(self._block, leading), base, parameter)
        finally:
            parameter._value = kept


def _sample(model: ModelData, base: Sample | None, parameter: Any) -> Sample:
    if (
        model.features
        or model.followers
        or (model.pair_components and model.objective.varying.any())
    ):
        raise ModelError(
            "paths and derivatives need an LP, a QP, or linear pairs without an objective"
        )
    variables = model.variables
    if base and model.variable_count != base.model.variable_count:
        raise _restructures(parameter)
    if not model.pair_components:
        problem = program_of(
            model.objective, model.sense, model.constraints, variables.lower, variables.upper
        )
        return Sample(model, problem, None)
    conditions, like = square_conditions(model), base.system if base else None
    if like and not np.array_equal(np.unique(conditions.owners), np.unique(like.owners)):
        raise _restructures(parameter)
    system = with_every_variable(conditions, like)
    if like and not np.array_equal(system.columns, like.columns):
        raise _restructures(parameter)
    return Sample(model, system.problem, system)


def _restructures(parameter: Any) -> ModelError:
    return ModelError(
        f"near this value, '{parameter.name}' changes which limits and pairs the model has; "
        "move it a little, or keep it out of the plain variable's side of a pair"
    )


def require_parameter(parameter: Any) -> None:
    is_param = isinstance(parameter, ParamData) and parameter.parent_component().mutable
    if not (is_param or (isinstance(parameter, VarData) and parameter.fixed)):
        raise ValueError(
            f"{getattr(parameter, 'name', parameter)!r} is not one entry of a mutable Param, or a "
            "fixed Var; declare a Param with mutable=True"
        )


def difference(first: Sample, second: Sample, step: float) -> dict[str, Matrix]:
    """Return the slope of each of the problem's arguments, from the first sample to the second."""
    before, after = first.data(), second.data()
    return {name: (after[name] - before[name]) / step for name in before}


def is_between(first: Sample, middle: Sample, last: Sample, share: float) -> bool:
    """Tell whether the middle sample's data lie on the line through the others', to rounding."""
    ends = first.data(), last.data()
    for name, found in middle.data().items():
        a, b = (1 - share) * ends[0][name], share * ends[1][name]
        excess = abs(a + b - found) - _ROUNDING * (abs(a) + abs(b))
        if ((excess.data if sp.issparse(excess) else excess) > 0).any():
            return False
    return True
