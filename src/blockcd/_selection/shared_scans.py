"""Paths on one file that share their scans of it, as those of a training set and of all rows do.

When one path needs a scan, the others are first advanced until they need one too, and a single read serves them all.
The solutions that they find on the way are kept until they are asked for. Nothing runs side by side: a path waits for
its scan further up the stack.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._data.matrix.base import Bounded, Matrix
from .._solver.options import Options
from .._util.types import Floats
from ..result import Solution

MOST_PATHS = 8  # that share their scans, since each deepens the stack


@dataclass
class Request:
    """The arguments of `bounded_rmatvec`, and then what it returns."""

    matrix: Matrix
    vectors: Floats
    accuracies: Floats
    answer: Bounded | None = None


@dataclass
class Buffered:
    """A path that may be ahead of its reader. An error is kept too, since the reader may stop before it."""

    solutions: Iterator[Solution]
    ready: deque[Solution | Exception] = field(default_factory=deque)
    n_found: int = 0
    is_idle: bool = True  # it has neither ended, nor a call under way

    def advance(self) -> None:
        self.is_idle = False
        try:
            self.ready.append(next(self.solutions))
        except Exception as error:
            self.ready.append(error)
        else:
            self.n_found += 1
            self.is_idle = True

    def __iter__(self) -> "Buffered":
        return self

    def __next__(self) -> Solution:
        if not self.ready:
            self.advance()
        found = self.ready.popleft()
        if isinstance(found, Exception):
            raise found
        return found


class SharedScans:
    def __init__(self) -> None:
        self.paths: list[Buffered] = []
        self.waiting: list[Request] = []

    def join(self, solutions: Iterator[Solution], options: Options) -> Buffered:
        """Take in a path that has not begun, and the options that it will follow."""
        path = Buffered(solutions)
        self.paths.append(path)
        options.bounded_rmatvec = partial(self.scan, path)
        return path

    def close(self) -> None:
        """The paths refer to this object through their options. That cycle would keep their columns, and the file."""
        for path in self.paths:
            path.solutions = iter(())
        self.paths = []

    def scan(self, path: Buffered, matrix: Matrix, vectors: Floats, accuracies: Floats) -> Bounded:
        request = Request(matrix, vectors, accuracies)
        self.waiting.append(request)
        horizon = path.n_found + len(vectors)  # a path that is beyond this scan's points may never need another
        for other in self.paths:
            while request.answer is None and other.is_idle and other.n_found < horizon:
                other.advance()
        if request.answer is None:
            self.read(matrix)
        assert request.answer is not None
        return request.answer

    def read(self, matrix: Matrix) -> None:
        """Answer the requests for a matrix. Each fold has centred its columns in its own way."""
        served = [one for one in self.waiting if one.matrix.X is matrix.X]
        vectors = np.concatenate([one.vectors for one in served])
        products, errors = matrix.bounded_rmatvec(vectors, np.concatenate([one.accuracies for one in served]))
        first = 0
        for one in served:
            own = slice(first, first + len(one.vectors))
            products[own] += np.outer(one.vectors.sum(axis=1), matrix.centre - one.matrix.centre)
            one.answer = Bounded(products[own], errors[own])
            first = own.stop
        self.waiting = [one for one in self.waiting if one.answer is None]
