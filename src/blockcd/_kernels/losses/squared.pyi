from ..._util.types import Floats
from .base import CompiledLoss

class CompiledSquared(CompiledLoss):
    def __init__(self, y: Floats, shares: Floats) -> None: ...
