from ..._util.types import Floats
from ..lines import Lines
from ..losses.base import CompiledLoss
from .on_rows import RowPart, RowReader

class SparseRowPart(RowPart):
    def __init__(
        self,
        reader: RowReader,
        datafit: CompiledLoss,
        offset: Floats | None,
        factors: Floats,
        shifts: Floats,
        spread: Floats,
        rows: Lines,
    ) -> None: ...
