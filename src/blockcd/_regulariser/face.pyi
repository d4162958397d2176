from .._util.types import Floats
from .base import Regulariser

class Face:
    pieces: Floats
    def __init__(self, regulariser: Regulariser) -> None: ...
    def extrapolate(self, last: Floats, earlier: Floats, ratio: float) -> Floats: ...
