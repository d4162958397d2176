"""Solvers for a pure L2 penalty that rest on a factorisation of X. Their answers are certified as any other is.

Least squares needs no more than that (see `least_squares.py`). Under any other loss, the minimiser on wide X lies in
the space of its rows. With A = U sigma V', it is v = V c, where c solves the same problem on the n columns of U sigma.
That has none of the directions which only a weak penalty curves, and along which sweeps of X crawl. With no penalty it
serves any X: its columns are orthogonal, even where those of X repeat each other to many digits.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._data.matrix import resident
from ..._model.canonical import Canonical, Shared, with_null_gradients
from ..._regulariser import Layout, SparseGroup
from ..._util.types import Floats, constant
from ...result import Solution
from ..certificate import Certificate, WorkingSet
from ..least_squares import Fit, LeastSquares
from ..monitor import Monitor, Report
from ..options import Options
from ..working_set.on_gram import OnGram
from ..working_set.on_rows import OnRows
from ..working_set.out_of_core import OutOfCore
from ..working_set.smooth import Round, Smooth
from ..working_set.solver import PathSolver


class DirectSolver:
    """Iterates over the solutions of least squares. Each counts as one pass. One that it cannot find has stalled."""

    def __init__(self, problem: Canonical, alphas: Floats, x0: Floats | None, monitor: Monitor) -> None:
        self.problem = problem
        self.alphas = alphas.tolist()
        self.monitor = monitor
        self.options = monitor.options
        self.system = LeastSquares(problem, self.options, len(alphas))
        monitor.ignore_start(x0)

    @cached_property
    def on_rows(self) -> Smooth:
        kind = OnRows if self.problem.matrix.in_memory else OutOfCore
        return kind(self.problem, self.options)

    @cached_property
    def on_gram(self) -> OnGram:
        return OnGram(self.problem, self.options, self.system.gram)

    def certify(
        self, alpha: float, w: Floats, intercept: Floats | None, dual: Floats | None, monitor: Monitor
    ) -> tuple[Report, Certificate]:
        """Certify the caller's coefficients w: on the rows if there is a `dual` point, and otherwise on X'X."""
        needs_rows = dual is not None or not self.problem.datafit.quadratic
        smooth = self.on_rows if needs_rows else self.on_gram
        coef = self.problem.layout.coordinates(w)
        if isinstance(smooth, OnGram) and alpha and self.problem.is_ridge:
            ((report, certificate),) = smooth.certify_all(coef[None], [alpha])
        else:
            ws = smooth.working_set(np.arange(smooth.regulariser.n_blocks))
            (point,) = smooth.evaluate(ws, [(coef, intercept)], [alpha], Round(dual=dual))
            report = smooth.report(ws, point.coef, point.intercept)
            certificate = smooth.criterion.certify(point, alpha)
        monitor.count_round(alpha, certificate, len(coef), self.system.take_scans() + smooth.take_scans())
        return report, certificate

    def look_at_start(self) -> tuple[Report, float]:
        """Return the point with no coefficients, and its objective."""
        return (np.zeros(0, np.intp), np.zeros(0), self.problem.datafit.base), self.problem.null_loss

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        if self.problem.null_gradient is None and not self.system.wide:  # the solve and the certificate both need it
            (self.problem,) = with_null_gradients([self.problem])
            self.system.scans += 1
        problem = self.problem
        y = problem.datafit.y
        products = None if problem.null_gradient is None else -problem.null_gradient
        monitor = self.monitor
        for alpha in self.alphas:
            monitor.watch(self.look_at_start)
            fit = self.system.solve(y, alpha * self.system.l2, products)
            if fit is None:
                fit = Fit(np.zeros((len(y), problem.matrix.shape[1])), -y)
            monitor.passes += 1
            report, certificate = self.certify(alpha, fit.coef, None, fit.residual, monitor)
            yield monitor.solution(report, certificate, certificate.final_status()), monitor
            monitor = monitor.next_point()


class RowSpaceSolver(DirectSolver):
    """Iterates over the solutions that the primal solver finds in the coordinates c, each certified on X itself."""

    def __iter__(self) -> Iterator[tuple[Solution, Monitor]]:
        problem = self.problem
        reduced = OnRowSpace(problem, self.system, self.options)
        solver = PathSolver(reduced, np.array(self.alphas), None, self.monitor)
        for alpha, (solution, monitor) in zip(self.alphas, solver, strict=True):
            point = solver.start
            w = reduced.expand(point.ws, point.coef)
            intercept = point.intercept
            if problem.fit_intercept:
                intercept = intercept - w @ (problem.mean - problem.matrix.centre)
            dual = point.dual if alpha * self.system.l2 else None
            report, certificate = self.certify(alpha, w, intercept, dual, monitor)
            yield monitor.solution(report, certificate, certificate.final_status(solution.status)), monitor


class OnRowSpace(OnRows):
    """The problem in the coordinates c, which reports its points in the caller's."""

    def __init__(self, problem: Canonical, system: LeastSquares, options: Options) -> None:
        assert system.singular is not None
        Ut, sigma, Vt = system.singular
        if not len(sigma):  # every column is constant, and one column of zeros stands for them
            Ut = np.zeros((1, Ut.shape[1]))
            sigma = np.zeros(1)
            Vt = np.zeros((1, Vt.shape[1]))
        self.whole = problem
        self.basis = Vt * system.factors

        matrix = resident(np.asfortranarray(system.unweighted(Ut * sigma[:, None]).T))
        mean, variance, _ = matrix.statistics(problem.datafit.weights, problem.datafit.shares, False)
        n_outputs = problem.layout.n_outputs
        shape = (n_outputs * len(sigma),)
        ridge = SparseGroup(
            constant(0, shape), constant(system.l2, shape), constant(-np.inf, shape), constant(np.inf, shape)
        )
        reduced = replace(
            problem,
            matrix=matrix,
            regulariser=ridge,
            layout=Layout(len(sigma), n_outputs, None, None, None, None),
            mean=mean,
            variance=variance,
            null_gradient=None,
            shared=Shared(),
        )
        super().__init__(reduced, options)

    def expand(self, ws: WorkingSet, coef: Floats) -> Floats:
        """Return the caller's coefficients, with a row for each output."""
        c = np.bincount(ws.places, coef, self.regulariser.size)
        return c.reshape(self.layout.n_outputs, -1) @ self.basis

    def report(self, ws: WorkingSet, coef: Floats, intercept: Floats) -> Report:
        w = self.expand(ws, coef)
        intercept = self.base + intercept - w @ self.whole.mean if self.fit_intercept else np.zeros(len(w))
        if self.whole.datafit.shift_invariant:
            intercept -= intercept.mean()
        return np.arange(w.size), w.ravel(), intercept
