from typing import Any

from .._regulariser import Regulariser
from .._util.types import Floats

ARMIJO: float
WILD: float

class LineSearch:
    coef: Floats
    intercept: Floats
    scores: Floats
    u: Floats
    h: Floats
    loss: float
    stride: float
    def __init__(self, datafit: Any, R: Regulariser, coef: Floats, b: Floats, z: Floats, /, *exact: Any) -> None: ...
    def search(self, alpha: float, trial: Floats, change: Floats, shifts: Floats | None, trials: int) -> float: ...
