"""The constants and the bounds of Li, Zhao, Arora, Liu and Hong, for a given problem.

They write F(x) = loss(x) + sum of R_j(x_j) over p blocks. The blocks are those of the named methods of `solve`: the
groups or else the columns, standardised if the problem says so, and then the intercept.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import solvers
from ._solver.options import ORDERS, Options
from ._textbook.composite import Composite, composite
from ._util import threads
from ._util import validation as check
from ._util.docs import documented
from ._util.types import Floats
from .problem import Problem
from .quadratic import QuadraticProblem

__all__ = ["Bound", "Constants", "Perturbed", "Report", "add_ridge", "constants", "pass_bound", "report"]

SHARED = """The functions.

Parameters
----------
problem : Problem or QuadraticProblem
    What is minimised.
eps : float
    The error to reach in the objective.
x0 : array
    The start, shaped like `coef`. None is zero.
order : {"cyclic", "permuted", "random"}
    That of the blocks. The proofs do not cover the last.
"""


@dataclass(frozen=True, eq=False)
class Constants:
    """What the theorems ask of a problem, as `constants` returns it.

    Attributes
    ----------
    p, d, d_max : int
        The number of blocks, the number of coordinates, and the size of the largest block.
    L : float
        The Lipschitz constant of the loss's gradient, or inf if none is known.
    L_blocks : array of shape (p,)
        That on each block.
    L_min, L_max : float
        The least and the greatest of those.
    mu_blocks : array of shape (p,)
        The strong convexity of the penalty on each block. The loss's own does not count.
    mu, L_mu : float
        The least mu_j, and the least L_j + mu_j.
    beta_blocks : array of shape (p,)
        The Lipschitz constant of the penalty's gradient on each block, or inf where it is not smooth.
    beta : float
        The greatest of those.
    quadratic : bool
        Whether the loss is.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> problem = bc.QuadraticProblem(np.diag([1.0, 4.0]), [1, 1], bc.Penalty(l2=0.5))
    >>> bc.theory.constants(problem)
    Constants(p=2, d=2, d_max=1, L=4, L_min=1, L_max=4, mu=0.5, L_mu=1.5, beta=0.5)
    """

    p: int
    d: int
    d_max: int
    L: float
    L_blocks: Floats
    mu_blocks: Floats
    beta_blocks: Floats
    quadratic: bool

    @property
    def L_min(self) -> float:
        return float(self.L_blocks.min())

    @property
    def L_max(self) -> float:
        return float(self.L_blocks.max())

    @property
    def mu(self) -> float:
        """The smallest mu_j. The penalty is separable, so this is both mu and mu_min."""
        return float(self.mu_blocks.min())

    @property
    def L_mu(self) -> float:
        """The smallest L_j + mu_j."""
        return float((self.L_blocks + self.mu_blocks).min())

    @property
    def beta(self) -> float:
        return float(self.beta_blocks.max())

    def __repr__(self) -> str:
        sizes = [f"{name}={getattr(self, name)}" for name in ("p", "d", "d_max")]
        values = [f"{name}={getattr(self, name):.6g}" for name in ("L", "L_min", "L_max", "mu", "L_mu", "beta")]
        return f"Constants({', '.join(sizes + values)})"


class Bound(NamedTuple):
    """One result's bound on the passes, as a `Report` holds it.

    Attributes
    ----------
    source : str
        The theorem, or the earlier work.
    method : str
        The method that it is about.
    factor : float or None
        It is None if an assumption fails.
    passes : int or None
        The ceiling of `factor * log((F(x0) - F*) / eps)`.
    why : str
        Why it applies, or which assumption fails.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> problem = bc.QuadraticProblem(np.diag([1.0, 4.0]), [1, 1], bc.Penalty(l2=0.5))
    >>> bc.theory.report(problem, 1e-6).best("bcm").source
    'Theorem 8'
    """

    source: str
    method: str
    factor: float | None
    passes: int | None
    why: str


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """Every bound for one problem, as `report` returns it.

    Print it.

    Attributes
    ----------
    constants : Constants
        Those of the problem.
    eps : float
        The error to reach.
    error : float or None
        A bound on the error at the start, or None if no result applies.
    bounds : tuple of Bound
        One for each result.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> problem = bc.QuadraticProblem(np.diag([1.0, 4.0]), [1, 1], bc.Penalty(l2=0.5))
    >>> len(bc.theory.report(problem, 1e-6).bounds)
    7
    """

    constants: Constants
    eps: float
    error: float | None
    bounds: tuple[Bound, ...]

    def best(self, method: str) -> Bound | None:
        """Find the smallest of the theorems' bounds for a method.

        Parameters
        ----------
        method : {"bcgd", "bcm"}
            The method.

        Returns
        -------
        Bound or None
            None if no theorem applies.
        """
        proved = [b for b in self.bounds if b.method == method and b.source.startswith("Theorem") and b.factor]
        return min(proved, key=lambda bound: bound.factor or 0, default=None)

    def __repr__(self) -> str:
        start = "" if self.error is None else f", from {self.error:.6g}"
        lines = [repr(self.constants), f"Passes until F - F* <= {self.eps:g}{start}:"]
        for bound in self.bounds:
            passes = "none" if bound.passes is None else f"{bound.passes:,}"
            verdict = "; the smallest for this method" if bound is self.best(bound.method) else ""
            lines.append(f"  {bound.source:22}{bound.method:5}{passes:>15}  {bound.why}{verdict}")
        return "\n".join(lines)


@documented(SHARED)
def constants(problem: Problem | QuadraticProblem) -> Constants:
    """Compute L, each L_j, mu and the rest.

    Eigenvalues of more than 200 columns come from Lanczos iteration, which forms no matrix. If that has not
    converged in 300 steps, its residual is added, so that the constant errs upwards.

    Returns
    -------
    Constants
        What the theorems ask.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> problem = bc.QuadraticProblem(np.diag([1.0, 4.0]), [1, 1], bc.Penalty(l2=0.5))
    >>> print(round(bc.theory.constants(problem).L, 6))
    4.0
    """
    solvers.check_problem(problem)
    with threads.limit(None):
        return _constants(composite(problem))


@documented(SHARED)
def report(
    problem: Problem | QuadraticProblem, eps: float, x0: ArrayLike | None = None, *, order: str = "cyclic"
) -> Report:
    """List every bound on the passes from x0 to an error of eps, and why each applies or does not.

    The optimum is bounded from below by solving the problem with the fast method.

    Returns
    -------
    Report
        Print it.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> problem = bc.QuadraticProblem(np.diag([1.0, 4.0]), [1, 1], bc.Penalty(l2=0.5))
    >>> bc.theory.report(problem, 1e-6).best("bcgd").passes
    820
    """
    solvers.check_problem(problem)
    eps = check.number("eps", eps, positive=True)
    check.choice("order", order, ("auto", *ORDERS))
    with threads.limit(None):
        F = composite(problem)
        x = F.start(solvers.checked_start(problem, x0))
        c = _constants(F)
        results = _results(c, F, order)
        if all(factor is None for _, _, factor, _ in results):
            return Report(c, eps, None, tuple(Bound(name, method, None, None, why) for name, method, _, why in results))
        (best,) = solvers.solutions(problem, np.ones(1), Options(tol=1e-12))
        error = F.objective(x, F.scores(x), 1.0) - (best.objective - best.gap)
    logarithm = math.log(max(error, eps)) - math.log(eps)
    bounds = []
    for name, method, factor, why in results:
        if factor is not None and not math.isfinite(factor * logarithm):
            factor, why = None, "the bound is beyond the range of float64"
        bounds.append(Bound(name, method, factor, None if factor is None else math.ceil(factor * logarithm), why))
    return Report(c, eps, error, tuple(bounds))


@documented(SHARED)
def pass_bound(
    problem: Problem | QuadraticProblem, method: str, eps: float, x0: ArrayLike | None = None, *, order: str = "cyclic"
) -> int:
    """Count the passes that are sure to reach an error of eps, by the best of Theorems 3, 4, 7 and 8.

    If none applies, a ValueError says which assumption fails.

    Parameters
    ----------
    method : {"bcgd", "bcm"}
        The method.

    Returns
    -------
    int
        The passes.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> problem = bc.QuadraticProblem(np.diag([1.0, 4.0]), [1, 1], bc.Penalty(l2=0.5))
    >>> bc.theory.pass_bound(problem, "bcm", 1e-6)
    1678
    """
    check.choice("method", method, ("bcgd", "bcm"))
    found = report(problem, eps, x0, order=order)
    best = found.best(method)
    if best is None or best.passes is None:
        why = next(bound.why for bound in found.bounds if bound[:2] == ("Theorem 8", method))  # the most general
        raise ValueError(f"no theorem applies: {why}")
    return best.passes


@dataclass(frozen=True, eq=False, repr=False)
class Perturbed:
    """A problem that `add_ridge` has made strongly convex.

    Print it for what that guarantees.

    Attributes
    ----------
    problem : Problem or QuadraticProblem
        The new problem.
    sigma : float
        What was added to `l2`.
    eps : float
        The error to reach in the original.
    radius : float
        The bound on the norm of a minimiser.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> lasso = bc.Problem(np.eye(2), [3, 1], penalty=bc.Penalty(l1=1))
    >>> bc.theory.add_ridge(lasso, 0.01, radius=2).sigma
    0.0025
    """

    problem: Problem | QuadraticProblem
    sigma: float
    eps: float
    radius: float

    def __repr__(self) -> str:
        return (
            f"l2 is raised by {self.sigma:.6g}. If the original problem has a minimiser of norm at most "
            f"{self.radius:.6g}, any point within {self.eps / 2:g} of the new optimum is within {self.eps:g} of the "
            "original one, in objective value."
        )


@documented(SHARED)
def add_ridge(problem: Problem | QuadraticProblem, eps: float, radius: float | None = None) -> Perturbed:
    """Make the penalty strongly convex, at a cost of at most eps / 2 in the objective (section 3.4).

    Solve the new problem to eps / 2, and the original is solved to eps. The intercept and columns of weight 0 get no
    ridge term, so the theorems still do not cover them.

    Parameters
    ----------
    radius : float
        A bound on the Euclidean norm of some minimiser's coefficients, standardised if the problem is. None is
        the safe but loose bound that an L1 or group term on every column gives.

    Returns
    -------
    Perturbed
        The new problem, and what was added.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> lasso = bc.Problem(np.eye(2), [3, 1], penalty=bc.Penalty(l1=1))
    >>> bc.theory.add_ridge(lasso, 0.01, radius=2).problem.penalty
    Penalty(l1=1, l2=0.0025)
    """
    solvers.check_problem(problem)
    eps = check.number("eps", eps, positive=True)
    radius = _radius(problem) if radius is None else check.number("radius", radius, positive=True)
    weights = np.asarray(1.0 if problem.penalty.weights is None else problem.penalty.weights)
    heaviest = float(weights.max(initial=0, where=weights < np.inf))
    if heaviest == 0:
        raise ValueError("penalty.weights frees or excludes every column, so none can take a ridge term")
    sigma = eps / radius / radius / heaviest
    penalty = replace(problem.penalty, l2=problem.penalty.l2 + sigma)
    return Perturbed(problem.replace(penalty=penalty), sigma, eps, radius)


def _radius(problem: Problem | QuadraticProblem) -> float:
    """If the loss is never negative, then threshold * |x*| <= penalty(x*) <= F(x) at any x."""
    F = composite(problem)
    R = F.R
    l1 = np.where(R.lower < R.upper, R.l1, np.where(R.lower == 0, np.inf, 0))
    threshold = float((np.minimum.reduceat(l1, R.starts[:-1]) + R.group)[: R.n_blocks - F.intercept].min())
    if not (0 < threshold < np.inf and isinstance(problem, Problem) and problem._canonical.datafit.lower_bound >= 0):
        raise ValueError(
            "radius is needed: only a built-in loss with an L1 or group term on every column bounds the minimiser"
        )
    x = F.start(None)
    return F.objective(x, F.scores(x), 1.0) / threshold or 1.0


def _constants(F: Composite) -> Constants:
    R, p = F.R, F.R.n_blocks
    smooth = (R.l1 == 0) & np.isinf(R.lower) & np.isinf(R.upper) & R.piecewise_quadratic
    mu = np.minimum.reduceat(np.where(R.lower < R.upper, R.l2, np.inf), R.starts[:-1])  # a fixed coordinate has any mu
    beta = np.where(R.group > 0, np.inf, np.maximum.reduceat(np.where(smooth, R.l2, np.inf), R.starts[:-1]))
    L, L_blocks = np.inf, np.full(p, np.inf)
    if F.curvature is not None:
        L, L_blocks = float(F.lipschitz(blockwise=False)[0]), F.lipschitz(blockwise=True)
    return Constants(p, R.size, R.widest, L, L_blocks, mu, beta, F.quadratic)


def _results(c: Constants, F: Composite, order: str) -> list[tuple[str, str, float | None, str]]:
    """The source, the method, the factor and the reason of each result."""
    # Each assumption is a test, and what to say if it fails.
    basic = [
        (math.isfinite(c.L), f"the gradient of the {F.name} loss has no known Lipschitz constant"),
        (not F.intercept, "the intercept is unpenalised, so mu = 0"),
        (c.mu > 0, "mu = 0, as some column has no L2 term (see add_ridge)"),
    ]
    ordered = [*basic, (order != "random", "random order may miss a block, so the proofs do not cover it")]
    quadratic = [*ordered, (c.quadratic, "the loss is not quadratic"), (c.d >= 2, "it needs d >= 2")]
    smooth = [
        *ordered,
        (c.beta < np.inf, "the penalty is not smooth"),
        ((c.beta_blocks == c.mu_blocks).all(), "l2 varies within a block, where its step is not the proximal one"),
    ]
    with np.errstate(all="ignore"):  # a factor whose assumptions fail is not used
        L, mu, p, both = np.float64(c.L), np.float64(c.mu), c.p, c.L_blocks + c.beta_blocks
        ratio, logs, spread = L / mu, math.log(3 * p * c.d_max) ** 2, (L + c.beta) / both.min()
        table = [
            ("Theorem 3", "bcgd", 1 + 16 * logs * ratio * (L / c.L_mu), quadratic, "the loss is quadratic"),
            ("Theorem 7", "bcgd", both.max() / mu * (1 + p * spread), smooth, "the penalty is smooth"),
            ("Theorem 8", "bcgd", 1 + 4 * p * ratio * (c.L_max / np.float64(c.L_mu)), ordered, "mu > 0 is enough"),
            ("Theorem 4", "bcm", 1 + 64 * logs * ratio * ratio, quadratic, "the loss is quadratic"),
            ("Theorem 8", "bcm", 1 + p * ratio * (c.L_max / mu), ordered, "mu > 0 is enough"),
            ("Beck and Tetruashvili", "bcgd", both.max() / mu * p * spread**2, smooth, "up to a constant"),
            ("gradient descent", "gd", ratio, basic, "up to a constant"),
        ]
    results: list[tuple[str, str, float | None, str]] = []
    for source, method, factor, assumptions, why in table:
        failure = next((failure for holds, failure in assumptions if not holds), None)
        results.append((source, method, None if failure else float(factor), failure or why))
    return results
