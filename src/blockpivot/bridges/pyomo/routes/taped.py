"""Put a model's rows and objective on the graph of its nonlinear terms, to make one tape."""

from blockpivot.bridges.pyomo.read.nonlinear_terms import NonlinearTerms
from blockpivot.bridges.pyomo.read.objective import Quadratic
from blockpivot.bridges.pyomo.read.terms import TapeBuilder
from blockpivot.models.affine_rows import AffineRows
from blockpivot.solvers.nonlinear.interior.warm_start import TapeArrays


def tape_arrays(
    terms: NonlinearTerms, rows: AffineRows, objective: Quadratic, sense: float
) -> TapeArrays:
    """Return the tape whose outputs are the rows, and then sense * objective."""
    builder = TapeBuilder(terms.graph, terms.variable_columns, terms.n, terms.nodes)
    outputs = builder.add_program(rows, objective, sense)
    return TapeArrays(*builder.arrays(), terms.graph.calls, outputs, terms.n)
