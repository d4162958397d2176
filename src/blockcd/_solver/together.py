"""Paths of several problems that differ only in the weights of their rows, as the folds of a cross-validation do.

Those that take the active-set route advance together, and share each read of X. What each finds does not depend on
which others it is with, to the bit. So threads may divide them in any way.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from .._model.canonical import Canonical
from .._util.types import Floats
from ..result import Solution, Solutions
from .active_set.paths import set_up
from .hand_over import after_stall
from .options import Options
from .reduction import Reduction
from .sharing import is_compiled

FARTHEST_MEAN = 1e4  # of a column from the mean of all rows, in its standard deviations: further would cost digits


def may_join(whole: Canonical | None, problem: Canonical, alphas: Floats, options: Options) -> bool:
    """Return whether a problem can advance with others, on the columns of the `whole`; or alone, if that is None."""
    if not is_compiled(problem, alphas, options):
        return False
    if whole is not None:
        is_far = np.square(problem.mean - whole.mean) > FARTHEST_MEAN**2 * problem.variance
        if (is_far & (problem.variance > 0)).any():
            return False
    return not Reduction.of(problem, options).may_change


class Together:
    """The problems must all `may_join`."""

    def __init__(
        self,
        whole: Canonical | None,
        problems: Sequence[Canonical],
        alphas: Sequence[Floats],
        options: Sequence[Options],
    ) -> None:
        self.alphas = alphas
        self.driver, self.paths = set_up(whole, problems, alphas, None, options)
        self.done = 0
        self.handed_over: dict[int, Iterator[Solution]] = {}

    def advance(self, count: int, report: Callable[[float], None] | None = None) -> list[Solutions]:
        """Return the next `count` points of each. `report` hears how many paths' worth each stretch of work was."""
        left = count
        while left:
            done = self.driver.advance(left)
            left -= done
            if report:
                report(len(self.paths) * done / len(self.alphas[0]))
        found = [self.new_solutions(i, count) for i in range(len(self.paths))]
        self.done += count
        return found

    def new_solutions(self, i: int, count: int) -> Solutions:
        path = self.paths[i]
        found = path.new_solutions()
        if len(found) == count:
            return found
        if i not in self.handed_over:
            done = self.done + len(found)
            self.handed_over[i] = after_stall(path.problem, self.alphas[i], done, path.stalled(), path.options)
        return Solutions.of([*found, *islice(self.handed_over[i], count - len(found))])
