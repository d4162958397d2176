"""Sparse codes: many lassos on one Gram matrix."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.linear_model import orthogonal_mp_gram

from .._kernels.path.least_angle import LeastAngle
from .._solver.options import Options
from .._util import threads
from .._util import validation as check
from .._util.docs import documented
from .._util.types import EPS, Floats
from ..functions import soft_threshold
from ..penalty import Penalty
from ..problem import Problem
from ..solvers import solutions
from .base import warn_of
from .inputs import result_dtype

__all__ = ["sparse_encode"]

ALGORITHMS = "lasso_lars", "lasso_cd", "lars", "omp", "threshold"
TOL = 1e-6  # the relative gap that every lasso's code must have
MOST_STEPS = 1000  # scikit-learn's default
CODE_COST = 100  # nanoseconds for each atom, in a path of about ten steps
BATCH = 2**20  # entries of the codes that are found and checked at a time


@documented()
def sparse_encode(
    X: ArrayLike,
    dictionary: ArrayLike,
    *,
    gram: Any = None,
    cov: Any = None,
    algorithm: str = "lasso_lars",
    n_nonzero_coefs: int | None = None,
    alpha: float | None = None,
    copy_cov: bool = True,
    init: Any = None,
    max_iter: int = MOST_STEPS,
    n_jobs: int | None = None,
    check_input: bool = True,
    verbose: int = 0,
    positive: bool = False,
) -> Any:
    """Write each row of X as a sparse combination of the rows of a dictionary, which are its atoms.

    Under the lasso, the code c of a row x minimises::

        |x - c @ dictionary|^2 / 2 + alpha * |c|_1

    Each code's duality gap is checked. It is at most 1e-6 of that objective, or else there is a warning.

    Parameters
    ----------
    X : array of shape (n, d)
        The signals.
    dictionary : array of shape (atoms, d)
        The atoms.
    gram : array
        Accepted as in scikit-learn, and does nothing.
    cov : array
        Accepted as in scikit-learn, and does nothing.
    algorithm : {"lasso_lars", "lasso_cd", "lars", "omp", "threshold"}
        The first two are the same here, and follow each lasso's exact path. "lars" is least angle regression, and
        "threshold" shrinks the products with the atoms by alpha. "omp" calls scikit-learn's matching pursuit.
    n_nonzero_coefs : int
        The size of a code under "lars" and "omp". None is a tenth of d.
    alpha : float
        Multiplies the penalty. None is 1.
    copy_cov : bool
        Accepted as in scikit-learn, and does nothing.
    init : array
        Accepted as in scikit-learn, and does nothing.
    max_iter : int
        A limit on the steps of a lasso's path. `solve` finishes a code that needs more.
    n_jobs : int
        The number of threads. None or -1 follows the usable cores.
    check_input : bool
        Accepted as in scikit-learn. Input is always checked.
    verbose : int
        Accepted as in scikit-learn, and does nothing.
    positive : bool
        Keep the codes at 0 or above. It is not for "lars" and "omp".

    Returns
    -------
    array of shape (n, atoms)
        The codes, which are rounded to float32 if X is.

    Examples
    --------
    >>> import blockcd as bc
    >>> print(bc.sparse_encode([[3, 0.5], [0, -2]], [[1, 0], [0, 1], [0.6, -0.8]], alpha=1))
    [[ 2.  0.  0.]
     [ 0. -1.  0.]]
    """
    check.choice("algorithm", algorithm, ALGORITHMS)
    if check.flag("positive", positive) and algorithm in ("lars", "omp"):
        raise ValueError(f"Positive constraint not supported for '{algorithm}' coding method.")
    signals, atoms = as_rows("X", X), as_rows("dictionary", dictionary)
    if signals.shape[1] != atoms.shape[1]:
        shapes = f"dictionary.shape: {atoms.shape} X.shape: {signals.shape}"
        raise ValueError(f"Dictionary and X have different numbers of features: {shapes}")
    alpha = 1.0 if alpha is None else check.number("alpha", alpha)
    size = max(atoms.shape[1] // 10, 1) if n_nonzero_coefs is None else n_nonzero_coefs
    size = min(check.integer("n_nonzero_coefs", size, 1), len(atoms))
    with threads.limit(n_jobs if n_jobs is not None and check.integer("n_jobs", n_jobs, -(2**31)) > 0 else None):
        if algorithm == "threshold":
            codes = soft_threshold(signals @ atoms.T, alpha).clip(0 if positive else -np.inf)
        elif algorithm == "omp":
            codes = orthogonal_mp_gram(atoms @ atoms.T, atoms @ signals.T, n_nonzero_coefs=size).T
        elif algorithm == "lars":
            codes = Coder(atoms, False, False, size).ends(signals, 0.0, size)
        else:
            codes = Coder(atoms, True, positive, len(atoms)).lassos(signals, alpha, check.integer("max_iter", max_iter, 0))
    return codes.reshape(len(signals), len(atoms)).astype(result_dtype(X), copy=False)


def as_rows(name: str, value: Any) -> Floats:
    rows = np.ascontiguousarray(check.finite(name, value))
    if rows.ndim != 2 or not rows.size:
        raise ValueError(f"{name} must be a matrix with some rows and columns, but its shape is {rows.shape}")
    check.magnitude(name, float(max(rows.max(), -rows.min())))
    return rows


class Coder:
    def __init__(self, atoms: Floats, is_lasso: bool, positive: bool, most_members: int) -> None:
        check.room("the Gram matrix of this number of atoms", 8.0 * len(atoms) ** 2)
        self.atoms = atoms
        self.positive = positive
        self.settings = atoms @ atoms.T, is_lasso, positive, most_members

    def ends(self, signals: Floats, alpha: float, most_steps: int) -> Floats:
        """Return the end of each signal's path."""
        correlations = signals @ self.atoms.T
        norms = np.sqrt(np.einsum("ij,ij->i", signals, signals))

        def follow(start: int, stop: int) -> Floats:
            return LeastAngle(*self.settings).ends(correlations[start:stop], norms[start:stop], alpha, most_steps)

        return np.concatenate(threads.each(follow, threads.pieces(len(signals), CODE_COST * correlations.size)))

    def lassos(self, signals: Floats, alpha: float, most_steps: int) -> Floats:
        """The other solvers finish the codes that have no small gap at the end of their paths."""
        codes = np.empty((len(signals), len(self.atoms)))
        height = max(BATCH // len(self.atoms), 1)
        unproven = []
        for top in range(0, len(signals), height):
            batch = slice(top, top + height)
            codes[batch] = self.ends(signals[batch], alpha, most_steps)
            unproven += (top + np.flatnonzero(~self.are_proven(signals[batch], codes[batch], alpha))).tolist()
        penalty = Penalty(l1=alpha / signals.shape[1], lower=0.0 if self.positive else None)
        n_short = 0
        for i in unproven:
            problem = Problem(self.atoms.T, signals[i], "squared", penalty)
            solution = next(solutions(problem, np.ones(1), Options(tol=TOL, x0=codes[i])))
            codes[i] = solution.expand(problem.coef_shape).coef
            n_short += solution.status != "converged"
        warn_of(f"{n_short} of {len(codes)} codes did not reach a gap of {TOL:g}. Raise alpha." if n_short else None)
        return codes

    def are_proven(self, signals: Floats, codes: Floats, alpha: float) -> Any:
        """The dual point is the residual, shrunk until no atom's product with it exceeds alpha."""
        residuals = signals - codes @ self.atoms
        products = residuals @ self.atoms.T
        largest = np.maximum(products.max(axis=1), 0 if self.positive else -products.min(axis=1))
        shrinking = np.divide(alpha, largest, out=np.ones(len(codes)), where=largest > alpha)
        losses = np.einsum("ij,ij->i", residuals, residuals) / 2
        penalties = alpha * np.abs(codes).sum(axis=1)
        gaps = (1 - shrinking) ** 2 * losses + penalties - shrinking * np.einsum("ij,ij->i", products, codes)
        return gaps <= TOL * (losses + penalties) + EPS * np.einsum("ij,ij->i", signals, signals)
