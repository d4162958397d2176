"""Problems given by their Hessian."""

import os
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from ._data.features import Features, Labels, as_mapping
from ._data.frames import column_names, is_frame
from ._data.matrix.dense import as_dense
from ._data.matrix.sparse import as_csc, lines_of
from ._data.summary.lassosum import lassosum_terms
from ._kernels import Lines
from ._model.canonical import CanonicalQuadratic
from ._model.specification import Specification
from ._solver.linalg.block_diagonal import BlockDiagonal
from ._solver.linalg.hessian import Stored
from ._util import semidefinite, threads
from ._util import validation as check
from ._util.docs import documented
from ._util.types import Floats
from .penalty import Penalty, expand
from .problem import as_penalty

__all__ = ["QuadraticProblem"]

FORMAT = 2  # format 1 had no names, and no blocks


@documented()
class QuadraticProblem:
    """A problem that is given by its Hessian, and has no rows.

    It minimises::

        x'Hx / 2 - c'x + penalty(x)

    Parameters
    ----------
    H : array, data frame or SciPy sparse matrix of shape (d, d)
        Symmetric and positive semidefinite. Otherwise the error says what shrinkage would make it so. Beyond
        d = 2,000, slight negative curvature is an error only once a solver meets it. H is read in place where
        possible, so do not change it while the problem is in use.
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
    feature_names : tuple of str or None
        The columns of H, if it is a frame; or else the index of c, if that is a series; or the variants of a summary.
    dropped : dict
        After `from_summary`, the names of the variants that it left out, under each reason.

    Examples
    --------
    >>> import numpy as np, blockcd as bc
    >>> print(bc.solve(bc.QuadraticProblem(np.eye(2), [3, 0.5], bc.Penalty(l1=1))).coef.round(3))
    [2. 0.]
    """

    def __init__(self, H: Any, c: ArrayLike, penalty: Penalty = Penalty()) -> None:  # noqa: B008 (immutable)
        self._pose(H, c, penalty, features_of(H, c), {})

    def _pose(self, H: Any, c: ArrayLike, penalty: Penalty, features: Features | None, dropped: dict[str, Any]) -> None:
        """H may also be the `BlockDiagonal` of a summary, which needs no check."""
        if not isinstance(H, BlockDiagonal):
            H = as_csc("H", H) if sp.issparse(H) else as_dense("H", H)
        self._H = H
        hessian, diagonal = (H, H.diagonal()) if isinstance(H, BlockDiagonal) else checked_hessian(H)
        d = len(diagonal)
        self.shape, self.coef_shape = (d, d), (d,)
        self.c = check.vector("c", c, d, "row of H")
        check.magnitude("c", float(np.abs(self.c).max()))
        self.penalty = as_penalty(penalty)._resolved(features)
        if self.penalty._ties_coefficients:
            raise ValueError("penalty: a QuadraticProblem takes no fused term, l2_matrix or lists of columns as groups")
        self.feature_names = features and features.names
        self.dropped = dropped
        self._specification = Specification("quadratic", "value", features)
        regulariser, layout = expand(self.penalty, d)
        self._canonical = CanonicalQuadratic(hessian, diagonal, self.c[None], 0.0, regulariser, layout, (d,))

    @classmethod
    def _posed(cls, **arguments: Any) -> "QuadraticProblem":
        problem = object.__new__(cls)
        problem._pose(**arguments)
        return problem

    @classmethod
    def from_summary(
        cls,
        statistics: Any | str | os.PathLike[str],
        reference: Any,
        penalty: Penalty,
        *,
        shrink: float = 0.2,
        n: float | None = None,
        blocks: int | ArrayLike = 800,
    ) -> "QuadraticProblem":
        """Pose a polygenic score from the summary statistics of a study, as lassosum does.

        c holds each variant's correlation with the trait. H is `(1 - shrink) R + shrink I`, where R holds the
        correlations of the variants in the reference, within blocks along the genome. A coefficient is the effect of
        one standard deviation of the allele that the reference counts, in standard deviations of the trait. Results
        predict on any `Genotypes`, and their tables and score files give the effect of one allele.

        Variants are matched by name, or else by position. Swapped alleles are flipped, and so is the strand where the
        alleles show it. A/T and C/G variants, which cannot show it, are dropped. A warning counts all that were.

        Parameters
        ----------
        statistics : data frame or path
            The table of `plink2 --glm`, or one in the format of the GWAS Catalog. A file has tabs between its fields,
            and is read with pandas.
        reference : Genotypes
            People of the same ancestry as the study's. It may be an `hstack` of several files.
        penalty : Penalty
            `Penalty(l1=1)` gives lassosum's path.
        shrink : float
            Above 0, and at most 1. It keeps H positive definite.
        n : float
            The sample size of the study, where the table does not give it.
        blocks : int or array
            The most variants in a block. Each chromosome is then cut where its linkage is weakest. Or a label for each
            variant of the reference, which names its block.

        Returns
        -------
        QuadraticProblem
            On the variants that were kept, in the order of the genome.
        """
        if check.number("shrink", shrink, positive=True) > 1:
            raise ValueError(f"shrink must be above 0 and at most 1, not {shrink!r}")
        if n is not None:
            check.number("n", n, positive=True)
        as_penalty(penalty)
        with threads.limit(None):
            terms = lassosum_terms(statistics, reference, shrink, blocks, n)
        H = BlockDiagonal(terms.blocks)
        return cls._posed(H=H, c=terms.correlations, penalty=penalty, features=terms.features, dropped=terms.dropped)

    @property
    def H(self) -> Any:
        """The Hessian. That of a summary is assembled as a sparse matrix when it is first asked for."""
        return self._H.sparse if isinstance(self._H, BlockDiagonal) else self._H

    def _under(self, memory: float | None) -> "QuadraticProblem":
        return self

    def _gathered(self) -> "QuadraticProblem":
        return self

    def _arguments(self) -> dict[str, Any]:
        features = self._specification.features
        return {"H": self._H, "c": self.c, "penalty": self.penalty, "features": features, "dropped": self.dropped}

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
        for unknown in changes.keys() - {"H", "c", "penalty"}:
            raise TypeError(f"QuadraticProblem has no argument {unknown!r}")
        arguments = self._arguments() | changes
        if "H" in changes and (is_frame(changes["H"]) or np.shape(changes["H"]) != self.shape):
            arguments |= {"features": features_of(arguments["H"], arguments["c"]), "dropped": {}}
        return QuadraticProblem._posed(**arguments)

    def __getstate__(self) -> dict[str, Any]:
        arguments = self._arguments()
        if isinstance(self._H, BlockDiagonal):
            return {"format": FORMAT, "arguments": arguments | {"H": None}, "blocks": self._H.blocks}
        return {"format": FORMAT, "arguments": arguments}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check.stored_format("QuadraticProblem", state, FORMAT)
        arguments = {"features": None, "dropped": {}} | state["arguments"]
        if "blocks" in state:
            arguments["H"] = BlockDiagonal(state["blocks"])
        self._pose(**arguments)

    def __repr__(self) -> str:
        if isinstance(self._H, BlockDiagonal):
            storage = f"in {len(self._H.blocks)} blocks"
        else:
            storage = "sparse" if sp.issparse(self._H) else "dense"
        return f"QuadraticProblem({len(self.c)} x {len(self.c)} {storage}, {self.penalty!r})"


def checked_hessian(H: Any) -> tuple[Stored, Floats]:
    """Return a dense or sparse matrix as solvers read it, and its diagonal."""
    if H.shape[0] != H.shape[1]:
        raise ValueError(f"H must be square, but its shape is {H.shape}")
    # Entries that were computed in float32 are symmetric and semidefinite only to its precision.
    precision = 1e-5 if H.dtype == np.float32 else 1e-10
    H = semidefinite.checked("H", H.astype(np.float64, copy=False), precision)
    lines = lines_of(as_csc("H", H)) if sp.issparse(H) else Lines(H if H.strides[1] == 8 else H.T)
    return Stored.of(lines), H.diagonal()


def features_of(H: Any, c: Any) -> Features | None:
    """Entries go by their places, so names that disagree get a warning and move nothing."""
    of_H = column_names(H) if is_frame(H) else None
    of_c = tuple(c.index) if hasattr(c, "iloc") and as_mapping(c) else None
    if of_H and of_c and of_H != of_c:
        check.advise("c and the columns of H have other names, or another order. c is taken as it is: use c[H.columns]")
    names = of_H or of_c
    return Labels(names) if names else None
