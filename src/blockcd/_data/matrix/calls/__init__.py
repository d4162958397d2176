"""Files of genotype calls, and the scans that read them."""

from typing import Any

from .base import CallFile
from .bed import Bed
from .pgen import Pgen

__all__ = ["Bed", "CallFile", "Pgen", "open_calls"]


def open_calls(path: str, *arguments: Any) -> CallFile:
    """Open a file from its `arguments`, which is all that a pickle or a Dask task holds of it."""
    return (Pgen if path.endswith(".pgen") else Bed)(path, *arguments)
