from ..._util.types import Array

class Record:
    count: int
    def take(self) -> tuple[tuple[Array, ...], tuple[Array, ...]]: ...
