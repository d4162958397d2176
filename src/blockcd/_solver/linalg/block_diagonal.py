"""A Hessian that is zero outside dense blocks along its diagonal."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._data.matrix.sparse import lines_of
from ..._kernels import Lines
from ..._util.types import Floats
from .hessian import Stored


class BlockDiagonal(Stored):
    """The blocks are symmetric. They become one sparse matrix only for a solver that cannot take them one at a time."""

    def __init__(self, blocks: list[Floats]) -> None:
        self.blocks = blocks
        self.starts = np.cumsum([0, *map(len, blocks)])
        self.size = int(self.starts[-1])
        self.slots = np.arange(self.size)
        self.outputs = np.zeros(self.size, np.intp)
        self.n_outputs = 1

    @cached_property
    def sparse(self) -> Any:
        sizes = np.diff(self.starts)
        ends = np.append(0, sizes.repeat(sizes).cumsum())
        kind = np.int32 if ends[-1] < 2**31 else np.int64
        rows = [np.tile(np.arange(first, last, dtype=kind), last - first) for first, last in pairwise(self.starts)]
        entries = np.concatenate([block.ravel() for block in self.blocks])
        return sp.csc_array((entries, np.concatenate(rows), ends.astype(kind)), (self.size, self.size))

    @cached_property
    def lines(self) -> Lines:  # type: ignore[override]
        return lines_of(self.sparse)

    @property
    def widest(self) -> int:
        return max(map(len, self.blocks))

    def diagonal(self) -> Floats:
        return np.concatenate([block.diagonal() for block in self.blocks])
