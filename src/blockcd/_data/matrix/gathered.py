"""Keeps copies of working-set columns within a budget, so that each is read once while it is in use."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._kernels import Columns, Lines, aligned
from ..._util.types import Array, Floats, Indices
from .base import Store
from .budget import Budget
from .sparse import as_csc, lines_of
from .tile import shifted

Gather = Callable[[Indices], list[list[Any]]]


class Gathered(Store):
    """When it is full, the columns that have gone longest unused make room. Earlier `Columns` of those are void."""

    sparse: bool

    def __init__(self, gather: Gather, sizes: Array, budget: Budget, overflow: Store | None = None) -> None:
        """`sizes` are the bytes of each column. `overflow` serves a request that the budget cannot."""
        self.gather, self.sizes, self.budget, self.overflow = gather, sizes, budget, overflow
        self.room = budget.columns(self.sparse)
        self.capacity = int(min(self.room / sizes.max(), len(sizes)))  # columns that are sure to fit
        self.slots, self.last_used, self.clock = np.full(len(sizes), -1, np.intp), np.zeros(len(sizes), np.intp), 0

    @abstractmethod
    def admit(self, new: Indices) -> None:
        """Gather some columns and give them slots. Those of evicted columns are free."""

    @abstractmethod
    def lines(self) -> Lines: ...

    def room_for(self, features: Indices) -> int:
        sizes = np.zeros(len(features))
        distinct, first = np.unique(features, return_index=True)
        sizes[first] = self.sizes[distinct]
        return int(sizes.cumsum().searchsorted(self.room, "right"))

    def fetch(self, features: Indices, scale: Floats, outputs: Indices) -> Columns:
        if self.fits(features):
            self.hold(np.unique(features))
            return Columns(self.lines(), self.slots[features], scale, outputs)
        if self.overflow is None:
            raise self.refusal(np.unique(features))
        return self.overflow.fetch(features, scale, outputs)

    def hold(self, features: Indices) -> None:
        self.clock += 1
        self.last_used[features] = self.clock
        new = features[self.slots[features] < 0]
        if len(new):
            held = np.flatnonzero(self.slots >= 0)
            held = held[np.argsort(-self.last_used[held], kind="stable")]
            self.slots[held[self.sizes[held].cumsum() > self.room - self.sizes[new].sum()]] = -1
            for lot in np.array_split(new, 2) if len(new) > 1 and self.sizes[new].sum() > self.room / 2 else [new]:
                self.admit(lot)

    def refusal(self, features: Indices) -> MemoryError:
        needed = self.sizes[features].sum() / Budget(1).columns(self.sparse)
        return MemoryError(
            f"the fit needs {len(features)} columns of X at once, and memory={self.budget.total:.3g} holds "
            f"{self.room_for(features)}. They would fit in memory={1.01 * needed:.3g}. "
            "A stronger l1 or group penalty needs fewer, and an l2 penalty alone needs none"
        )


class DenseColumns(Gathered):
    """Columns keep the type that X has. Pages of the buffer cost memory only once written."""

    sparse = False

    def __init__(
        self, gather: Gather, sizes: Array, budget: Budget, centre: Floats, n: int, dtype: Any, overflow: Store | None
    ) -> None:
        super().__init__(gather, sizes, budget, overflow)
        self.shape, self.dtype = (self.capacity, n), dtype
        self.centre, self.slot_centre = centre, np.zeros(self.capacity)

    @cached_property
    def buffer(self) -> Array:
        return aligned(self.shape, self.dtype)

    def admit(self, new: Indices) -> None:
        free = np.setdiff1d(np.arange(len(self.buffer)), self.slots[self.slots >= 0])[: len(new)]
        self.write(new, free)
        self.slots[new], self.slot_centre[free] = free, self.centre[new]

    def write(self, new: Indices, free: Indices) -> None:
        left = 0
        for pieces in self.gather(new):
            top, slots = 0, free[left : left + pieces[0].shape[1]]
            for piece in pieces:
                self.buffer[slots, top : top + piece.shape[0]] = (piece.toarray() if sp.issparse(piece) else piece).T
                top += piece.shape[0]
            left += len(slots)

    def lines(self) -> Lines:
        return Lines(self.buffer, self.slot_centre)


class SparseColumns(Gathered):
    sparse = True

    def __init__(self, gather: Gather, sizes: Array, budget: Budget, centre: Floats, n: int) -> None:
        super().__init__(gather, sizes, budget)
        self.centre, self.matrix = centre, sp.csc_array((n, 0))

    def admit(self, new: Indices) -> None:
        kept = np.flatnonzero(self.slots >= 0)
        columns = sp.hstack([sp.vstack(pieces, format="csc") for pieces in self.gather(new)], format="csc")
        columns = as_csc("X", shifted(columns, self.centre[new]))
        self.matrix = sp.hstack([self.matrix[:, self.slots[kept]], columns], format="csc")
        self.slots[np.concatenate([kept, new])] = np.arange(self.matrix.shape[1])

    def lines(self) -> Lines:
        return lines_of(self.matrix)
