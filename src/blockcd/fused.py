"""The fused lasso, and any other L1 penalty on linear combinations of the coefficients."""

from dataclasses import dataclass, replace
from typing import Any

import scipy.sparse as sp

from ._data.features import Features
from ._regulariser.linear import LinearTerm
from ._util import validation as check
from ._util.docs import documented
from .penalty import Penalty, as_csr

__all__ = ["Fused"]


@documented(Penalty)
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fused(Penalty):
    """A `Penalty`, plus an L1 term on the differences of the coefficients.

    That term is::

        fused * sum_i |(D w)_i|

    It needs a smooth loss. With several outputs, each has its own term.

    Parameters
    ----------
    fused : float
        Its strength. `alpha * penalty` scales it with the others.
    D : array or sparse matrix of shape (m, d)
        By default, the differences of neighbouring coefficients; or those of a formula's `fuse` terms, if it has any.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> y = [1.0, 1.2, 0.8, 5.0, 5.2]
    >>> print(bc.solve(bc.Problem(np.eye(5), y, penalty=bc.Fused(fused=0.12))).coef.round(2))
    [1.2 1.2 1.2 4.8 4.8]
    """

    group: float = 0.0
    fused: float
    D: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "fused", check.number("fused", self.fused))
        if self.D is not None:
            object.__setattr__(self, "D", as_csr("D", self.D))

    @staticmethod
    @documented()
    def trend(d: int, order: int) -> Any:
        """Make the D of trend filtering, under which evenly spaced coefficients are a piecewise polynomial.

        Parameters
        ----------
        d : int
            The number of coefficients.
        order : int
            The degree of the pieces: 0 is piecewise constant, and 1 is piecewise linear.

        Returns
        -------
        CSR array of shape (d - order - 1, d)
            The differences of order `order` + 1.
        """
        if check.integer("order", order, 0) >= check.integer("d", d, 1):
            raise ValueError(f"order must be less than d ({d}), not {order}")
        D = sp.eye_array(d, format="csr")
        for _ in range(order + 1):
            D = D[1:] - D[:-1]
        return D

    def __mul__(self, alpha: float) -> "Fused":
        return replace(self, l1=alpha * self.l1, l2=alpha * self.l2, group=alpha * self.group, fused=alpha * self.fused)

    __rmul__ = __mul__

    @property
    def _sparsity(self) -> float:
        return self.l1 + self.group + self.fused

    @property
    def _fusion(self) -> float:
        return self.fused

    @property
    def _ties_coefficients(self) -> bool:
        return True

    def _linear_term(self, d: int, features: Features | None) -> LinearTerm | None:
        if self.D is None and features and features.differences and features.differences.is_penalty.any():
            return None
        D = self.trend(d, 0) if self.D is None else self.D
        if D.shape[1] != d:
            raise ValueError(f"D must have one column per coefficient ({d}), but its shape is {D.shape}")
        return LinearTerm.at_zero(D, self.fused, self.fused)
