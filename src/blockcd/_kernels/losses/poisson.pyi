from ..._util.types import Floats
from .base import CompiledLoss

class CompiledPoisson(CompiledLoss):
    def __init__(self, y: Floats, shares: Floats, ceiling: float) -> None: ...
