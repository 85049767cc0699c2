"""Problem classes for `blockpivot.solve`, and structures for `blockpivot.pushover`."""

from blockpivot.models.bilevel.generator import generate_bilevel
from blockpivot.models.bilevel.problems import Bilevel, Follower
from blockpivot.models.cones.problem import SOCP
from blockpivot.models.problems import LCP, LP, QP, LeastSquares
from blockpivot.models.structures.frame import Frame
from blockpivot.models.structures.sections import Section

__all__ = [
    "LCP",
    "LP",
    "QP",
    "SOCP",
    "Bilevel",
    "Follower",
    "Frame",
    "LeastSquares",
    "Section",
    "generate_bilevel",
]
