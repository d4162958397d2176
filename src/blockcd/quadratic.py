"""Problems given by their Hessian."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ._data.matrix.dense import as_dense
from ._data.matrix.sparse import as_csc, lines_of
from ._kernels import Lines
from ._model.canonical import CanonicalQuadratic
from ._model.specification import Specification
from ._solver.linalg.hessian import Stored
from ._util import semidefinite
from ._util import validation as check
from ._util.docs import documented
from .penalty import Penalty, expand
from .problem import as_penalty

__all__ = ["QuadraticProblem"]



@documented()
class QuadraticProblem:
    """A problem that is given by its Hessian, and has no rows.

    It minimises::

        x'Hx / 2 - c'x + penalty(x)

    Parameters
    ----------
    H : array or SciPy sparse matrix of shape (d, d)
        Symmetric and positive semidefinite. Beyond d = 2,000, slight negative curvature is an error only once a
        solver meets it. H is read in place where possible, so do not change it while the problem is in use.
    c : array of shape (d,)
        The linear term.
    penalty : Penalty
        Or an `MCP`, `SCAD` or `SLOPE`.

    Attributes
    ----------
    shape : tuple
        That of H.
    coef_shape : tuple
        That of c.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> print(bc.solve(bc.QuadraticProblem(np.eye(2), [3, 0.5], bc.Penalty(l1=1))).coef.round(3))
    [2. 0.]
    """

    feature_names, _specification = None, Specification("quadratic", "value")

    def __init__(self, H: Any, c: ArrayLike, penalty: Penalty = Penalty()) -> None:  # noqa: B008 (immutable)
        self.H = H = as_csc("H", H) if sp.issparse(H) else as_dense("H", H)
        if H.shape[0] != H.shape[1]:
            raise ValueError(f"H must be square, but its shape is {H.shape}")
        # Entries that were computed in float32 are symmetric and semidefinite only to its precision.
        precision = 1e-5 if H.dtype == np.float32 else 1e-10
        H = semidefinite.checked("H", H.astype(np.float64, copy=False), precision)
        self.c, self.penalty = check.vector("c", c, H.shape[0], "row of H"), as_penalty(penalty)._resolved(None)
        if self.penalty._ties_coefficients:
            raise ValueError("penalty: a QuadraticProblem takes no fused term, l2_matrix or lists of columns as groups")
        check.magnitude("c", float(np.abs(self.c).max()))
        lines = lines_of(as_csc("H", H)) if sp.issparse(H) else Lines(H if H.strides[1] == 8 else H.T)
        self.shape, self.coef_shape = H.shape, self.c.shape
        regulariser, layout = expand(penalty, len(self.c))
        self._canonical = CanonicalQuadratic(
            Stored.of(lines), H.diagonal(), self.c[None], 0.0, regulariser, layout, self.c.shape
        )

    def _under(self, memory: float | None) -> "QuadraticProblem":
        return self

    def _gathered(self) -> "QuadraticProblem":
        return self

    def _arguments(self) -> dict[str, Any]:
        return {"H": self.H, "c": self.c, "penalty": self.penalty}

    def replace(self, **changes: Any) -> "QuadraticProblem":
        """Make a new problem with some arguments changed.

        Parameters
        ----------
        **changes
            Any arguments of `QuadraticProblem`.

        Returns
        -------
        QuadraticProblem
            It shares the data that did not change.
        """
        return QuadraticProblem(**self._arguments() | changes)

    def __getstate__(self) -> dict[str, Any]:
        return {"format": 1, "arguments": self._arguments()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check.stored_format("QuadraticProblem", state)
        QuadraticProblem.__init__(self, **state["arguments"])

    def __repr__(self) -> str:
        storage = "sparse" if sp.issparse(self.H) else "dense"
        return f"QuadraticProblem({len(self.c)} x {len(self.c)} {storage}, {self.penalty!r})"
