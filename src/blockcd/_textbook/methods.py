"""The methods of Li, Zhao, Arora, Liu and Hong as written, with no screening, centring or acceleration."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._kernels.exact import Exact
from .._kernels.passes import Passes, gradient_step, one_pass
from .._solver.certificate import Certificate
from .._solver.monitor import Monitor, Report
from .._solver.options import ORDERS, Options
from .._solver.stall import StallDetector
from .._util.types import EPS, Floats, Indices
from ..problem import Problem
from ..quadratic import QuadraticProblem
from ..result import Solution, Status
from .composite import Composite, composite

FEWEST_BETWEEN, SHARE_BETWEEN = 5, 0.1  # passes between certificates, which cost about two; and as a share of all
CANCELLED_CHANGE = 1e-10  # a change in the loss below this share of it is taken from the gradients

Pass = Callable[[float], None]  # one pass at some alpha, which moves x and its scores z in place


def solutions(
    problem: Problem | QuadraticProblem, alphas: Floats, x0: Floats | None, options: Options
) -> Iterator[Solution]:
    """The solution at each alpha, started from the one before."""
    F = composite(problem, options.memory)
    if F.curvature is None and options.method in ("bcgd", "gd"):
        raise ValueError(
            f'method="{options.method}" steps by a bound on the curvature, and the {F.name} loss has none that is '
            'known. Use "bcm", "gd-backtracking" or "auto"'
        )
    x = F.start(x0)
    z = F.scores(x)
    advance = METHODS[options.method](F, x, z, options)
    certify = F.certifier(options)

    def look(alpha: float) -> tuple[Report, float]:
        return F.report(x), F.objective(x, z, alpha)

    for alpha in alphas.tolist():
        monitor = Monitor(options, problem.coef_shape, options.method)
        monitor.watch(partial(look, alpha))
        certificate, status = run(alpha, advance, partial(certify, x), monitor)
        yield monitor.solution(F.report(x), certificate, status)


def run(
    alpha: float, advance: Pass, certify: Callable[[float], Certificate], monitor: Monitor
) -> tuple[Certificate, Status]:
    """Make passes until the certificate holds. A round is the passes between two certificates."""
    due, lowest, stall, status = 0 if monitor.options.tol else np.inf, np.inf, StallDetector(5, 0.999), None
    while status is None:
        while monitor.may_go_on() and monitor.passes < due:
            advance(alpha)
            monitor.passes += 1
        certificate = certify(alpha)
        objective = certificate.objective
        monitor.count_round(alpha, certificate, int(np.prod(monitor.shape)), 1)
        status = certificate.status(
            monitor, stall.update(certificate.error, objective < lowest - 8 * EPS * abs(objective))
        )
        lowest, due = min(lowest, objective), monitor.passes + max(FEWEST_BETWEEN, int(SHARE_BETWEEN * monitor.passes))
    return certificate, status


def visits(count: int, options: Options) -> Iterator[Indices]:
    """The blocks of each pass in turn. They follow from the count, the order and the random state alone."""
    blocks, order = np.arange(count), ORDERS.get(options.order, ORDERS["cyclic"])
    while True:
        yield one_pass(order, options.next_seed(), blocks)


def sweeps(passes: Passes, F: Composite, options: Options) -> Pass:
    order = visits(F.R.n_blocks, options)
    return lambda alpha: passes.run(next(order), alpha)


def block_gradient(F: Composite, x: Floats, z: Floats, options: Options) -> Pass:
    return sweeps(Passes(F.kernel(x, z, False), F.R, F.lipschitz(blockwise=True)), F, options)


def block_minimisation(F: Composite, x: Floats, z: Floats, options: Options) -> Pass:
    magnitude = abs(F.evaluate(0 * x, F.origin)[0])
    return sweeps(Exact(F.kernel(x, z, True), F.R, F.hessian(), F.squares, magnitude), F, options)


def gradient_descent(F: Composite, x: Floats, z: Floats, options: Options) -> Pass:
    (L,) = F.lipschitz(blockwise=False)

    def advance(alpha: float) -> None:
        new = gradient_step(F.R, alpha, x, F.gradient(F.evaluate(x, z)[1]), L)
        x[:], z[:] = new, z + F.matvec(new - x)

    return advance


def backtracking(F: Composite, x: Floats, z: Floats, options: Options) -> Pass:
    """Each pass halves eta, then doubles it until the loss lies below its model with curvature eta."""
    eta = float(F.squares.max()) or 1.0
    least = EPS * eta

    def advance(alpha: float) -> None:
        nonlocal eta
        loss, dual = F.evaluate(x, z)
        gradient, eta = F.gradient(dual), max(eta / 2, least)
        while eta < np.inf:
            new = gradient_step(F.R, alpha, x, gradient, eta)
            dx = new - x
            dz = F.matvec(dx)
            with np.errstate(over="ignore", invalid="ignore"):  # a trial may be wild
                new_loss, new_dual = F.evaluate(new, z + dz)
                room, excess = 0.5 * float((eta * dx) @ dx), new_loss - loss - float(gradient @ dx)
                if max(room, abs(excess)) < CANCELLED_CHANGE * abs(loss):
                    excess = 0.5 * F.bend(dx, dz, new_dual - dual)
            if excess <= room < np.inf:
                x[:], z[:] = new, z + dz
                return
            eta *= 2
        raise ValueError("the line search found no step: check that loss.derivative is the derivative of loss.value")

    return advance


METHODS = {"bcgd": block_gradient, "bcm": block_minimisation, "gd": gradient_descent, "gd-backtracking": backtracking}
