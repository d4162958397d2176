from .._util.types import Floats
from .columns import Columns

class Scores:
    def __init__(self, columns: Columns, datafit: object, x: Floats, z: Floats, curved: bool) -> None: ...
