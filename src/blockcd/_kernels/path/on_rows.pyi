from ..._util.types import Floats, Indices
from ..columns import Columns
from ..losses.base import CompiledLoss
from .smooth import Reader, SmoothPart

class RowReader(Reader):
    def __init__(self, columns: Columns, used: Indices, n_outputs: int, n_parts: int) -> None: ...

class RowPart(SmoothPart):
    def __init__(
        self,
        reader: RowReader,
        datafit: CompiledLoss,
        offset: Floats | None,
        factors: Floats,
        shifts: Floats,
        spread: Floats,
    ) -> None: ...
