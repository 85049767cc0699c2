"""Problem classes, for use with `blockpivot.solve`."""

from blockpivot.models.problems import LCP, LP, QP, LeastSquares

__all__ = ["LCP", "LP", "QP", "LeastSquares"]
