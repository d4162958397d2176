"""What a case minimises, and a lower bound on its optimum. No solver's code is used here."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import lsqr
from scipy.special import expit, logsumexp, softmax, xlogy

Array = NDArray[Any]
Matrix = Any  # a NumPy array or a SciPy sparse matrix

# Each takes targets y and predictions z, or dual variables u, with one column per output.
LOSSES = {
    "squared": lambda y, z: (z - y) ** 2 / 2,
    "logistic": lambda y, z: np.logaddexp(0, z) - y * z,
    "multinomial": lambda y, z: y * (logsumexp(z, axis=1, keepdims=True) - z),
    "poisson": lambda y, z: np.exp(z) - y * z + xlogy(y, y) - y,
    "hinge": lambda y, z: np.maximum(1 - y * z, 0),
}
MEANS = {
    "squared": lambda z: z,
    "logistic": expit,
    "multinomial": lambda z: softmax(z, axis=1),
    "poisson": np.exp,
}
CONJUGATES = {
    "squared": lambda y, u: u * u / 2 + u * y,
    "logistic": lambda y, u: xlogy(y + u, y + u) + xlogy(1 - y - u, 1 - y - u),
    "multinomial": lambda y, u: xlogy(y + u, y + u),
    "poisson": lambda y, u: xlogy(y + u, y + u) - u - xlogy(y, y),
    "hinge": lambda y, u: u * y,
}


@dataclass(frozen=True, eq=False)
class Case:
    """Minimise  mean loss + alpha * (l1_ratio * norm(w) + (1 - l1_ratio) / 2 * |w|^2)  for each alpha.

    The norm is L1 unless `groups` or `joint` makes it a sum of Euclidean norms.
    """

    X: Matrix
    y: Array
    loss: str
    alphas: Array
    l1_ratio: float = 1.0
    groups: Array | None = None  # ascending labels 0, 1, ..., one per column; weight sqrt(size)
    joint: bool = False  # one group per feature across the outputs; weight 1
    intercept: bool = False
    weights: Array | None = None  # of the rows
    standardize: bool = False

    @property
    def sparse(self) -> bool:
        return bool(sp.issparse(self.X))

    @property
    def nbytes(self) -> int:
        parts = [self.X.data, self.X.indices, self.X.indptr] if self.sparse else [self.X]
        return sum(part.nbytes for part in parts)

    @property
    def model(self) -> str:
        """The loss and the kind of norm, such as "squared" or "multinomial-joint"."""
        return self.loss + "-joint" * self.joint + "-group" * (self.groups is not None)

    @cached_property
    def plain(self) -> "Case":
        """The same problem in float64 and stored by columns, copied only if need be."""
        X = self.X.tocsc().astype(float, copy=False) if self.sparse else np.asfortranarray(self.X, float)
        return replace(self, X=X, y=self.y.astype(float) if self.y.dtype == np.float32 else self.y)

    @cached_property
    def targets(self) -> Array:
        if self.loss == "multinomial":
            return np.eye(self.y.max() + 1)[self.y]
        return self.y.reshape(len(self.y), -1)

    @cached_property
    def shares(self) -> Array:
        """The rows' weights, summing to 1."""
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        return weights / weights.sum()

    @cached_property
    def scales(self) -> Array:
        """What each coefficient is multiplied by before it is penalised."""
        X, s = self.X, self.shares
        if not self.standardize:
            return np.ones(X.shape[1])
        squares = s @ X.power(2) if self.sparse else np.einsum("i,ij,ij->j", s, X, X)
        return np.sqrt(squares - (s @ X) ** 2)

    def block_norms(self, w: Array) -> tuple[Array, Array | float]:
        """The norm of each block of a (K, d) array, and the blocks' weights."""
        if self.groups is not None:
            return np.sqrt(np.bincount(self.groups, w[0] ** 2)), np.sqrt(np.bincount(self.groups))
        return (np.linalg.norm(w, axis=0) if self.joint else np.abs(w).ravel()), 1.0

    def pulls(self, u: Array) -> Array:
        """For each block, the L1 strength that balances the loss derivatives u."""
        norms, weights = self.block_norms((self.X.T @ (self.shares[:, None] * u)).T / self.scales)
        return norms / weights

    def entry_points(self) -> Array:
        """For each block, the alpha below which it would leave the empty model."""
        y = self.targets
        mean = self.shares @ y if self.intercept else MEANS[self.loss](np.zeros_like(y, float))
        return self.pulls(mean - y) / self.l1_ratio

    def predictions(self, coefs: Array, intercepts: Array) -> Array:
        """Shape (alphas, n, K), from coefs of shape (alphas, K, d), in one product."""
        z = self.X @ coefs.reshape(-1, coefs.shape[2]).T
        return z.reshape(len(z), *intercepts.shape).transpose(1, 0, 2) + intercepts[:, None]

    def objectives(self, coefs: Array, intercepts: Array) -> Array:
        values = []
        for alpha, w, z in zip(self.alphas, coefs, self.predictions(coefs, intercepts), strict=True):
            norms, weights = self.block_norms(w * self.scales)
            penalty = self.l1_ratio * np.sum(weights * norms) + (1 - self.l1_ratio) / 2 * norms @ norms
            values.append(np.sum(self.shares @ LOSSES[self.loss](self.targets, z)) + alpha * penalty)
        return np.array(values)

    def lower_bounds(self, coefs: Array, intercepts: Array) -> Array:
        """Dual values: never above the optima, and close to them if the fit is very accurate."""
        points = zip(self.alphas, coefs, self.predictions(coefs, intercepts), strict=True)
        return np.nan_to_num([self._dual_value(*point) for point in points], nan=-np.inf)

    def _dual_value(self, alpha: float, w: Array, z: Array) -> float:
        l1, l2 = alpha * self.l1_ratio, alpha * (1 - self.l1_ratio)
        u = self._hinge_slopes(l2, w[0], z[:, 0]) if self.loss == "hinge" else self._slopes(z)
        pulls = self.pulls(u)
        if l2 > 0:
            weights = self.block_norms(w)[1]
            penalty = np.sum((weights * np.maximum(pulls - l1, 0)) ** 2) / (2 * l2)
        else:
            u, penalty = u * (l1 / max(l1, pulls.max())), 0
        return float(-np.sum(self.shares @ CONJUGATES[self.loss](self.targets, u)) - penalty)

    def _slopes(self, z: Array) -> Array:
        u = MEANS[self.loss](z) - self.targets
        if self.intercept:  # the mean must be 0; a relative change stays in the conjugate's domain
            u -= np.abs(u) * (self.shares @ u) / (self.shares @ np.abs(u))
        return u

    def _hinge_slopes(self, l2: float, w: Array, z: Array) -> Array:
        """The slope is open for rows on the margin: take those that best make w stationary."""
        slack = 1 - self.y * z
        on_margin = np.abs(slack) < 1e-6
        u = -self.y * (slack >= 1e-6)
        rest = -l2 * w - self.X.T @ (self.shares * u)
        u[on_margin] = lsqr(self.X[on_margin].T, rest, atol=1e-13, btol=1e-13)[0] / self.shares[on_margin]
        return (-self.y * np.clip(-self.y * u, 0, 1))[:, None]
