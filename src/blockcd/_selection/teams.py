"""A team fits one path to each of several sets of rows. Where the solver allows, they advance together."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import islice
from typing import NamedTuple

import numpy as np

from .. import solvers
from .._model.canonical import Canonical
from .._solver import together
from .._solver.options import Options
from .._util import validation as check
from .._util.types import Floats
from ..problem import Problem
from ..result import Solution, Solutions
from . import relax as _relax
from .paths import check_strength
from .shared_scans import SharedScans
from .training import fit_present

Report = Callable[[float], None]  # hears how many more paths have been fitted, which may be a fraction


class Member(NamedTuple):
    problem: Problem
    alphas: Floats  # they fall
    options: Options
    weights: Floats | None  # of the rows, if they leave a class with none. The problem then has all rows
    place: str | None  # where an error is said to have come from. The fit on all rows has none


def located(place: str | None) -> AbstractContextManager[None]:
    return check.located(place) if place else nullcontext()


class Team:
    """Its members have the rows of the `whole`, and only weigh them differently.

    With no whole, there is one member, or several that share their scans of a file.
    """

    def __init__(
        self, whole: Canonical | None, members: Sequence[Member], alphas: Floats, relax: tuple[float, ...]
    ) -> None:
        self.alphas = alphas  # as the caller knows them. Those of a member may be a multiple
        self.members = members
        self.relax = relax
        self.done = 0
        self.joined: list[int] = []
        self.alone: dict[int, Iterator[Solution]] = {}
        for i, (problem, alphas, options, weights, place) in enumerate(members):
            if weights is not None:
                continue
            with located(place):
                check_strength(problem.penalty, alphas)
                if together.may_join(whole, problem._canonical, alphas, options):
                    self.joined.append(i)
                else:
                    self.alone[i] = solvers.solutions(problem, alphas, options)
        if whole is None and len(self.alone) > 1:
            scans = SharedScans()
            self.alone = {i: scans.join(solutions, members[i].options) for i, solutions in self.alone.items()}
            weakref.finalize(self, scans.close)
        if self.joined:
            problems, grids, settings, _, _ = zip(*(members[i] for i in self.joined), strict=True)
            self.together = together.Together(whole, [one._canonical for one in problems], grids, settings)

    def advance(self, count: int, report: Report | None = None) -> Iterator[list[Solutions]]:
        """Fit `count` more points. Yield those of each member, at each share in `relax`."""
        points = slice(self.done, self.done + count)
        self.done += count
        found = dict(zip(self.joined, self.together.advance(count, report), strict=True)) if self.joined else {}
        for i, (problem, alphas, options, weights, place) in enumerate(self.members):
            paths: Sequence[Sequence[Solution]]
            with located(place):
                if weights is not None:
                    paths = [fit_present(problem, weights, alphas[points], options, share) for share in self.relax]
                else:
                    solutions = found.pop(i) if i in found else list(islice(self.alone[i], count))
                    shares = np.array(self.relax)
                    paths = _relax.relaxed(problem, alphas[points], solutions, shares, options, restate=place is None)
            yield [Solutions.of(path) for path in paths]
