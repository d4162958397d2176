"""The interface to a file of genotypes: for each variant, a line of two-bit codes, as in a PLINK 1 .bed file."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np

from ...._kernels import Lines
from ...._kernels.calls import LARGEST_VALUE, count_codes
from ...._util import threads
from ...._util.types import Array, Floats, Indices

STRIP_BYTES = 2**24  # of codes, that a thread holds at a time
TWO, MISSING, ONE, NONE = range(4)  # the codes
SCALES = np.arange(LARGEST_VALUE // 4, LARGEST_VALUE // 2) + 1  # every smaller scale divides one of these


class Strip(NamedTuple):
    """Some variants of a file, which are the lines `which` of `codes`."""

    codes: Array
    which: Indices
    samples: int

    def lines(self, centre: Floats | float, fill: Floats | float) -> Lines:
        """Return all of its lines, with a centre and a value for missing calls at each of its variants."""
        spread = np.zeros((2, len(self.codes)))
        spread[0, self.which] = centre
        spread[1, self.which] = fill
        return Lines(self.codes, spread[0], length=self.samples, fill=spread[1])


class CallFile(ABC):
    """A variant is measured when it is first read. That gives its `counts` of each code, its `fill` and its `values`.

    The fill stands for a missing call, and is the mean of the others. The values are small integers that stand for the
    four codes, in proportion to 2, nearly the fill, 1 and 0.
    """

    mapped: Array | None = None  # all the codes, if the system pages them

    def __init__(self, path: str, samples: int, variants: int) -> None:
        self.path, self.samples, self.variants = path, samples, variants
        self.width = (samples + 3) // 4
        self.size = variants * self.width
        self.is_measured = np.zeros(variants, bool)
        self.counts = np.zeros((variants, 4), np.int32)
        self.values = np.zeros((variants, 4), np.uint8)
        self.fill = np.full(variants, np.nan)

    @property
    @abstractmethod
    def arguments(self) -> tuple[Any, ...]:
        """What opens it again."""

    @abstractmethod
    def strip(self, variants: Indices, release: bool) -> AbstractContextManager[Strip]:
        """Hold the codes of some rising variants. With `release`, their memory is then handed back."""

    @abstractmethod
    def require_unchanged(self) -> None:
        """Refuse a file whose size is not what it was."""

    def overhead(self, n_threads: int) -> float:
        """Return the bytes that a read takes."""
        return min(n_threads * STRIP_BYTES, self.size)

    def with_fill(self, variants: Indices, fills: Floats) -> Self:
        """Return the same file, in which the missing calls of some variants have other values."""
        other = copy(self)
        other.is_measured = self.is_measured.copy()
        other.fill = self.fill.copy()
        other.fill[variants] = fills
        return other

    def read(self, task: Callable[[Strip, slice], Any], variants: Indices, release: bool) -> None:
        """Run a task on each strip of some rising variants, and on its place among them."""
        self.require_unchanged()

        def visit(first: int, last: int) -> None:
            with self.strip(variants[first:last], release) as strip:
                self.measure(strip, variants[first:last])
                task(strip, slice(first, last))

        threads.each(visit, stretches(variants, STRIP_BYTES // self.width + 1))

    def require_measured(self, variants: Indices, release: bool) -> None:
        self.read(lambda strip, part: None, variants[~self.is_measured[variants]], release)

    def measure(self, strip: Strip, variants: Indices) -> None:
        is_new = ~self.is_measured[variants]
        if not is_new.any():
            return
        new = variants[is_new]
        counts = count_codes(strip.codes, strip.which[is_new], self.samples)
        means = (2 * counts[:, TWO] + counts[:, ONE]) / np.maximum(self.samples - counts[:, MISSING], 1)
        self.counts[new] = counts
        self.values[new] = integer_values(means)
        self.fill[new] = np.where(np.isnan(self.fill[new]), means, self.fill[new])
        self.is_measured[new] = True


def integer_values(fills: Floats) -> Array:
    """Return the values of the codes of each variant, at the scale that brings its fill nearest to a whole number."""
    scaled = fills[:, None] * SCALES
    scales = SCALES[(np.abs(scaled - scaled.round()) / SCALES).argmin(axis=1)]
    return np.column_stack([2 * scales, (fills * scales).round(), scales, 0 * scales])


def stretches(variants: Indices, length: int) -> list[tuple[int, int]]:
    """Return ranges of some rising variants, each within a stretch of the file of this length."""
    starts = np.flatnonzero(np.diff(variants // length, prepend=-1)).tolist()
    return list(zip(starts, [*starts[1:], len(variants)], strict=False))
