"""Name what the last point of a locally infeasible model breaks."""

from dataclasses import replace

import numpy as np

from blockpivot.bridges.pyomo.answers.answer import ModelAnswer
from blockpivot.bridges.pyomo.errors import names
from blockpivot.bridges.pyomo.read.data import ModelData
from blockpivot.models.inputs import Vector
from blockpivot.models.status import Status

# This only chooses the conditions that a message names, so it leaves out the near misses.
_CLEARLY_BROKEN = 1e-6


@np.errstate(all="ignore")
def violations(model: ModelData, x: Vector) -> str:
    """Return a sentence that names the Constraints and pairs which x breaks, the worst first."""
    constraints, pairs, size = model.constraints, model.pairs, abs(x)
    misses, clearly = -constraints.slacks(x), constraints.broken(x, size, _CLEARLY_BROKEN)
    if model.pair_components:
        side, value = pairs.side.body.at(x), pairs.function.at(x)
        natural = abs(side - np.clip(side - value, pairs.side.lower, pairs.side.upper))
        misses = np.append(misses, natural)
        clearly = np.append(clearly, pairs.broken(x, size, _CLEARLY_BROKEN))
    misses = np.nan_to_num(misses, nan=np.inf)
    broken = np.flatnonzero(clearly if clearly.any() else misses > 0)
    worst_first = broken[np.argsort(-misses[broken], kind="stable")]
    return f" It breaks {names(model.conditions(worst_first))}." if len(broken) else ""


def with_violations_named(answer: ModelAnswer) -> ModelAnswer:
    """If a model with pairs is locally infeasible, describe its point, which is not loaded."""
    if answer.status != Status.LOCALLY_INFEASIBLE or answer.x is None:
        return answer
    return replace(answer, message=answer.message + violations(answer.model, answer.x), x=None)
