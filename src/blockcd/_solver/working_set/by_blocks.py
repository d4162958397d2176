"""A quadratic problem whose Hessian is block diagonal, under a penalty that takes each coordinate alone.

It is a sum of independent problems. Threads solve their whole paths, each while its block is in cache. The objective
is the sum of theirs, and so is the duality gap.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from ..._model.canonical import CanonicalQuadratic
from ..._util import threads
from ..._util.types import Floats
from ...result import Solution, Status, named_info
from ..certificate import Certificate
from ..linalg.hessian import Stored
from ..monitor import Monitor
from .on_quadratic import OnQuadratic
from .solver import PathSolver

WORST_FIRST: tuple[Status, ...] = "no_minimiser", "max_passes", "stalled", "converged"


class BlockSolver:
    def __init__(self, problem: CanonicalQuadratic, alphas: Floats, x0: Floats | None, monitor: Monitor) -> None:
        self.problem, self.alphas, self.x0, self.monitor = problem, alphas, x0, monitor

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        paths = threads.each(self.path_of_block, [(k, k + 1) for k in range(len(self.problem.hessian.blocks))])
        for parts in zip(*paths, strict=True):
            monitor = self.monitor.next_point()
            yield self.joined(parts, monitor), monitor

    def path_of_block(self, k: int, following: int) -> list[Solution]:
        problem = self.problem
        first, last = problem.hessian.starts[[k, following]].tolist()
        own = slice(first, last)
        regulariser, _ = problem.regulariser.take(np.arange(first, last))
        layout = replace(problem.layout, n_features=last - first, lower=None, upper=None)  # they serve only a scale
        hessian = Stored.of(problem.hessian.blocks[k])
        part = CanonicalQuadratic(
            hessian, problem.diagonal[own], problem.c[:, own], 0.0, regulariser, layout, (last - first,)
        )
        options = copy(self.monitor.options)  # each block draws from its own seed, whichever thread it runs on
        monitor = Monitor(options, part.coef_shape, OnQuadratic.name)
        start = None if self.x0 is None else self.x0[own]
        with threads.limit(1):
            solver = PathSolver(OnQuadratic(part, options), self.alphas, start, monitor)
            return [solution._replace(places=solution.places + first) for solution, _ in solver]

    def joined(self, parts: Sequence[Solution], monitor: Monitor) -> Solution:
        """A block that holds little of the objective may fall short of the tolerance, while the whole meets it."""
        infos = [named_info(part.info) for part in parts]
        monitor.passes = max(part.n_passes for part in parts)
        monitor.rounds = max(info["rounds"] for info in infos)
        monitor.working_set = max(info["working_set"] for info in infos)
        objective = sum(part.objective for part in parts)
        gap = sum(part.gap for part in parts)
        residual = max((info["residual"] for info in infos if "residual" in info), default=None)
        status = min((part.status for part in parts), key=WORST_FIRST.index)
        if gap <= monitor.options.tol * abs(objective):
            status = "converged"
        found = Certificate(objective, gap, 0.0, residual=residual, loss=sum(part.loss for part in parts))
        places = np.concatenate([part.places for part in parts])
        values = np.concatenate([part.values for part in parts])
        return monitor.solution((places, values, parts[0].intercept), found, status)
