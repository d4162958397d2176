"""Solvers for a pure L2 penalty that rest on a factorisation of X. Their answers are certified as any other is.

Least squares needs no more than that (see `least_squares.py`). Under any other loss, the minimiser on wide X lies in
the space of its rows. With A = U sigma V', it is v = V c, where c solves the same problem on the n columns of U sigma.
That has none of the directions which only a weak penalty curves, and along which sweeps of X crawl. With no penalty it
serves any X: its columns are orthogonal, even where those of X repeat each other to many digits.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._canonical import Canonical, Shared, with_null_gradients
from .._matrix import resident
from .._regulariser import Layout, SparseGroup
from .._types import Floats, constant
from ..result import Solution, Status
from .certificate import WorkingSet
from .least_squares import LeastSquares
from .monitor import Monitor, Report
from .options import Options
from .path import PathSolver
from .primal.on_hessian import OnGram
from .primal.on_rows import OnRows
from .primal.out_of_core import OutOfCore
from .primal.smooth import Round, Smooth


class DirectSolver:
    """Iterates over the solutions of least squares. Each counts as one pass. One that it cannot find has stalled."""

    def __init__(self, problem: Canonical, alphas: Floats, x0: Floats | None, monitor: Monitor) -> None:
        self.problem, self.alphas, self.monitor, self.options = problem, alphas.tolist(), monitor, monitor.options
        self.system, self.smooths = (
            LeastSquares(problem, self.options, len(alphas)),
            dict[bool, Smooth](),
        )
        monitor.ignore_start(x0)

    def smooth(self, on_rows: bool) -> Smooth:
        """What certifies a point."""
        if on_rows not in self.smooths:
            kind = OnRows if self.problem.matrix.in_memory else OutOfCore
            self.smooths[on_rows] = (
                kind(self.problem, self.options) if on_rows else OnGram(self.problem, self.options, self.system.gram)
            )
        return self.smooths[on_rows]

    def certify(
        self, alpha: float, w: Floats, intercept: Floats | None, dual: Floats | None, monitor: Monitor
    ) -> tuple[Solution, Monitor]:
        smooth, coef = (
            self.smooth(dual is not None or not self.problem.datafit.quadratic),
            self.problem.layout.coordinates(w),
        )
        if isinstance(smooth, OnGram) and alpha and self.problem.is_ridge:
            ((report, certificate),) = smooth.certify_all(coef[None], [alpha])
        else:
            ws = smooth.working_set(np.arange(smooth.regulariser.n_blocks))
            (point,) = smooth.evaluate(ws, [(coef, intercept)], [alpha], Round(dual=dual))
            report, certificate = smooth.report(ws, point.coef, point.intercept), smooth.criterion.certify(point, alpha)
        scans, self.system.scans = self.system.scans, 0
        monitor.count_round(alpha, certificate, len(coef), scans + smooth.take_scans())
        status: Status = (
            "converged" if certificate.converged else "no_minimiser" if certificate.no_minimiser else "stalled"
        )
        return monitor.solution(report, certificate, status), monitor

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        problem, y, monitor = self.problem, self.problem.datafit.y, self.monitor
        if problem.null_gradient is None and not self.system.wide:  # the solve and the certificate both need it
            self.problem = problem = with_null_gradients([problem])[0]
            self.system.scans += 1
        products = None if problem.null_gradient is None else -problem.null_gradient
        for alpha in self.alphas:
            monitor.watch(lambda: ((np.zeros(0, np.intp), np.zeros(0), problem.datafit.base), problem.null_loss))
            found = self.system.solve(y, alpha * self.system.l2, products)
            w, residual = found or (np.zeros((len(y), problem.matrix.shape[1])), -y)
            monitor.passes += 1
            yield self.certify(alpha, w, None, residual, monitor)
            monitor = monitor.next_point()


class RowSpaceSolver(DirectSolver):
    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        reduced = OnRowSpace(self.problem, self.system, self.options)
        solver = PathSolver(reduced, np.array(self.alphas), None, self.monitor)
        for alpha, (solution, monitor) in zip(self.alphas, solver, strict=True):
            point = solver.start
            w, shift = reduced.expand(point.ws, point.coef), self.problem.mean - self.problem.matrix.centre
            intercept = point.intercept - w @ shift * self.problem.fit_intercept
            certified = self.certify(alpha, w, intercept, point.dual if alpha * self.system.l2 else None, monitor)[0]
            cut_short = solution.status in ("max_passes", "stopped", "no_minimiser") and certified.status == "stalled"
            yield certified._replace(status=solution.status) if cut_short else certified, monitor


class OnRowSpace(OnRows):
    """The problem in the coordinates c, which reports its points in the caller's."""

    def __init__(self, problem: Canonical, system: LeastSquares, options: Options) -> None:
        assert system.singular is not None
        (Ut, sigma, Vt), datafit, K = system.singular, problem.datafit, problem.layout.n_outputs
        if not len(sigma):  # every column is constant
            Ut, sigma, Vt = np.zeros((1, Ut.shape[1])), np.zeros(1), np.zeros((1, Vt.shape[1]))
        self.whole, self.basis = problem, Vt * system.factors
        matrix = resident(np.asfortranarray(system.residual(-Ut * sigma[:, None]).T))
        mean, variance, _ = matrix.statistics(datafit.weights, datafit.shares, False)
        regulariser = SparseGroup(*(constant(value, (K * len(sigma),)) for value in (0, system.l2, -np.inf, np.inf)))
        layout = Layout(len(sigma), K, None, None, None, None)
        parts = dict(matrix=matrix, regulariser=regulariser, layout=layout, mean=mean, variance=variance)
        super().__init__(replace(problem, null_gradient=None, shared=Shared(), **parts), options)  # type: ignore[arg-type]

    def expand(self, ws: WorkingSet, coef: Floats) -> Floats:
        return np.bincount(ws.places, coef, self.regulariser.size).reshape(self.layout.n_outputs, -1) @ self.basis

    def report(self, ws: WorkingSet, coef: Floats, intercept: Floats) -> Report:
        w = self.expand(ws, coef)
        intercept = (self.base + intercept - w @ self.whole.mean) * self.fit_intercept
        return np.arange(w.size), w.ravel(), intercept - intercept.mean() * self.shift_invariant
