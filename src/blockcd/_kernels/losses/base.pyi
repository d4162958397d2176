from ..._util.types import Floats

class CompiledLoss:
    n_rows: int
    n_outputs: int
    state_size: int
    is_quadratic: bool
    is_diagonal: bool
    def __init__(self, y: Floats, shares: Floats, n_outputs: int = 1) -> None: ...
    def values(self, scores: Floats) -> Floats: ...
