from ..._util.types import Floats
from .smooth import Reader, SmoothPart

class GramPart(SmoothPart):
    def __init__(
        self, gram: Floats, c: Floats, null_loss: float, factors: Floats, relative_rounding: float
    ) -> None: ...

class GramReader(Reader): ...
