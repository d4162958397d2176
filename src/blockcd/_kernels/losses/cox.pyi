from typing import Any

from .base import CompiledLoss

class CompiledCox(CompiledLoss):
    def __init__(self, cox: Any) -> None: ...
