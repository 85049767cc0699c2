"""Problem classes, for use with `blockpivot.solve`."""

from blockpivot.models.problems import LCP, QP, LeastSquares

__all__ = ["LCP", "QP", "LeastSquares"]
