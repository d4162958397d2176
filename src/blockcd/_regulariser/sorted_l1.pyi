from .._util.types import Floats
from .base import Regulariser

class SortedL1(Regulariser):
    sums: Floats
