import numpy as np
from numpy.typing import NDArray

from blockpivot.models.inputs import Matrix

def minimum_degree(pattern: Matrix) -> NDArray[np.int32]: ...
