"""Classifiers with a given penalty."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_is_fitted

from .._data.lazy import looked_up
from .._data.matrix import is_lazy
from .._model.predict import ABSENT, Classifier, LogisticClassifier
from .._selection.splits import class_count
from .._util import validation as check
from .._util.docs import documented
from .._util.types import Floats, Indices
from .._util.validation import advise
from ..result import Result
from .base import Estimator, FixedPenalty, Grouped, Task, parameters
from .glossary import CLASSIFICATION
from .inputs import as_sample_weight, class_factors, class_totals, encode, is_unset
from .twins import Twinned

__all__ = ["GroupLassoClassifier", "LinearSVC", "LogisticRegression"]

SOLVERS = ("auto", "lbfgs", "liblinear", "newton-cd", "newton-cd-gram", "newton-cg", "newton-cholesky", "sag", "saga")


@parameters
class Classification(Classifier, Estimator):
    _: KW_ONLY
    class_weight: Any = None

    _passes_per_iter: ClassVar = 10

    def _tasks(self, y: Any, sample_weight: Any, offset: Any) -> list[Task]:
        self.classes_, codes = encode(y)
        weights = as_sample_weight(sample_weight, len(codes))
        plain = weights is None and self.class_weight is None
        totals = np.ones(len(self.classes_)) if plain else class_totals(codes, weights, len(self.classes_))
        factors = class_factors(self.class_weight, self.classes_, totals)
        if is_lazy(codes) and not (totals * factors).all():
            return self._tasks(*(one if one is None else np.asarray(one) for one in (y, weights, offset)))
        tasks = self._class_tasks(codes, weights, factors, offset)
        present = self.classes_[totals * factors > 0].tolist()
        if len(present) == len(self.classes_):
            return tasks
        if len(present) == 1:
            advise(f"Only class {present[0]!r} has weight, so it is always predicted. Check the weights.")
        return [task._replace(lacks_class=lacks_class(task)) for task in tasks]

    def _class_tasks(self, codes: Indices, weights: Floats | None, factors: Floats, offset: Any) -> list[Task]:
        """`weights` are those of the rows, and `factors` those of the classes."""
        raise NotImplementedError

    def _against_the_rest(self, codes: Indices, offset: Any) -> list[tuple[Any, Any]]:
        """For each class, which rows are in it, and its offsets."""
        count = len(self.classes_)
        offsets = (
            [None] * count if offset is None else check.by_output(check.finite("offset", offset), len(codes), count)
        )
        return [(codes == k, shift) for k, shift in enumerate(offsets)]

    def _store(self, results: Sequence[Result]) -> None:
        self._certify(results)
        self.coef_ = np.vstack([one.coef for one in results])
        self.intercept_ = np.hstack([one.intercept for one in results])
        self.n_iter_: Any = self._iterations([one.n_passes for one in results])

    def sparsify(self) -> Self:
        """Hold `coef_` as a CSR matrix.

        Returns
        -------
        self
            The estimator.
        """
        check_is_fitted(self, "coef_")
        self.coef_ = sp.csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Hold `coef_` as an array.

        Returns
        -------
        self
            The estimator.
        """
        self.coef_ = self.sparsify().coef_.toarray()
        return self


def reweighted(weights: Floats | None, factors: Floats, codes: Any) -> Floats | None:
    """Each row's weight times its class's factor. None stands for ones."""
    if (factors == 1).all():
        return weights
    own = looked_up(factors, codes)
    return own if weights is None else own * weights


def lacks_class(task: Task) -> bool:
    return task.sample_weight is not None and class_count(task.y, task.sample_weight) < len(np.unique(task.y))


def strength(C: Any, task: Task) -> float:
    """The alpha against the mean loss that C against the summed loss stands for."""
    return 0.0 if np.inf == C else 1 / (check.number("C", C, positive=True) * task.total_weight)


class Logistic(LogisticClassifier, Classification):
    def _class_tasks(self, codes: Indices, weights: Floats | None, factors: Floats, offset: Any) -> list[Task]:
        weights = reweighted(weights, factors, codes)
        if len(factors) > 2 and self._one_vs_rest:
            return [Task(rows, "logistic", weights, shift) for rows, shift in self._against_the_rest(codes, offset)]
        return [Task(codes, "multinomial" if len(factors) > 2 else "logistic", weights, offset)]


@parameters
class LogisticSwitches(Twinned, Logistic):
    """The switches of scikit-learn's logistic regressions. Most choose among its solvers, and do nothing here."""

    _: KW_ONLY
    solver: str = "lbfgs"
    multi_class: str = "auto"
    dual: bool = False
    intercept_scaling: float = 1.0

    _choices: ClassVar = {
        "solver": SOLVERS,
        "multi_class": ("auto", "ovr", "multinomial", "deprecated"),
    }

    def _tasks(self, y: Any, sample_weight: Any, offset: Any) -> list[Task]:
        self._one_vs_rest = self.multi_class == "ovr" or self.solver == "liblinear"
        if self._one_vs_rest and self.multi_class == "multinomial":
            advise("solver='liblinear' overrules multi_class='multinomial': each class is fitted against the rest.")
        return super()._tasks(y, sample_weight, offset)


def l1_share(penalty: Any, l1_ratio: Any, name: str = "l1_ratio") -> Any:
    """`penalty`, which scikit-learn is retiring, overrules the ratio where it is given."""
    check.choice("penalty", penalty, ("auto", "l1", "l2", "elasticnet", "deprecated"))
    if penalty == "elasticnet" and is_unset(l1_ratio):
        raise ValueError("penalty='elasticnet' needs an L1 ratio from 0 to 1")
    share = {"l1": 1.0, "l2": 0.0}.get(penalty)
    if share is None:
        return 0.0 if is_unset(l1_ratio) else l1_ratio
    if not is_unset(l1_ratio) and np.any(np.asarray(l1_ratio) != share):
        advise(  # in scikit-learn's words, which filters match on
            f"Inconsistent values: penalty={penalty} with {name}={l1_ratio}. Beside a penalty, the {name} parameter "
            f"is only used when penalty is 'elasticnet'. Got (penalty={penalty}), which wins: the L1 ratio is "
            f"{share:g}. Set {name} to that, or leave out penalty."
        )
    return share


@documented(*CLASSIFICATION)
@parameters
class LogisticRegression(LogisticSwitches, FixedPenalty):
    """Logistic and multinomial regression with L1 and L2 penalties.

    It minimises::

        C * (the summed log loss) + l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|^2

    More than two classes get the multinomial loss.

    Parameters
    ----------
    penalty : {"auto", "l1", "l2", "elasticnet", None}
        The older spelling. "l1" and "l2" overrule `l1_ratio`, and None removes the penalty.
    alpha : float
        1 / C, which scikit-learn 1.10 takes in its place.
    solver : str
        Any of scikit-learn's names is accepted. "liblinear" fits each class against the rest, and the others do
        nothing.
    multi_class : {"auto", "ovr", "multinomial"}
        "ovr" fits each class against the rest.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_breast_cancer
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> model = bc.LogisticRegression(C=0.02, l1_ratio=1, standardize=True).fit(X, y)
    >>> print(model.coef_[0].nonzero()[0], round(model.score(X, y), 2))
    [ 7 20 21 27] 0.94
    """

    penalty: str | None = "auto"
    _: KW_ONLY
    C: float = 1.0
    alpha: float | None = None
    l1_ratio: float | None = 0.0
    n_jobs: int | None = None

    def _C(self) -> Any:
        C = 1.0 if isinstance(self.C, str) and is_unset(self.C) else self.C
        if self.alpha is None:
            return C
        if C != 1:
            raise ValueError(f"alpha is 1 / C, so give only one of them, not alpha={self.alpha!r} and C={self.C!r}")
        return 1 / self.alpha if check.number("alpha", self.alpha) else np.inf

    def _strengths(self, tasks: list[Task]) -> tuple[Sequence[float], float]:
        if self.penalty is None:
            if self._C() not in (1, np.inf) or not (is_unset(self.l1_ratio) or self.l1_ratio == 0):
                advise("Setting penalty=None will ignore the C and l1_ratio parameters: the fit has no penalty.")
            return [0.0] * len(tasks), 0.0
        return [strength(self._C(), task) for task in tasks], l1_share(self.penalty, self.l1_ratio)

    def _store(self, results: Sequence[Result]) -> None:
        super()._store(results)
        free = (self.penalty is None or np.isinf(self._C())) and self.lower is self.upper is None
        if free and results[0].coef.ndim == 2:  # then the coefficients too are known only up to a constant
            present = self.intercept_ > ABSENT
            self.coef_[present] -= self.coef_[present].mean(axis=0)


@documented(*CLASSIFICATION)
@parameters
class GroupLassoClassifier(Logistic, Grouped, FixedPenalty):
    """Logistic regression that keeps or drops whole groups of columns.

    It minimises::

        mean log loss + alpha * ((1 - l1_ratio) * sum_g group_weights_g |w_g| + l1_ratio * |w|_1)

    More than two classes get the multinomial loss, and a group then spans all classes.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> print(bc.GroupLassoClassifier(alpha=0.1, groups=["sepal", "sepal", "petal", "petal"]).fit(X, y).coef_.any(0))
    [False False  True  True]
    """

    alpha: float = 0.01


@documented(*CLASSIFICATION)
@parameters
class LinearSVC(Twinned, Classification, FixedPenalty):
    """A linear support vector machine.

    It minimises::

        C * (the summed hinge or squared hinge loss) + |w|^2 / 2

    More than two classes are fitted each against the rest. Unlike scikit-learn's, the intercept is not penalised.

    Parameters
    ----------
    penalty : {"l2", "l1"}
        "l1" puts the L1 norm in place of half the squared one.
    loss : {"squared_hinge", "hinge"}
        The loss of each row.
    multi_class : {"ovr"}
        The method of Crammer and Singer is not offered.

    Examples
    --------
    >>> import blockcd as bc
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> print(round(bc.LinearSVC().fit(X, y).score(X, y), 2))
    0.97
    """

    penalty: str = "l2"
    loss: str = "squared_hinge"
    _: KW_ONLY
    C: float = 1.0
    multi_class: str = "ovr"
    dual: Any = "auto"
    intercept_scaling: float = 1.0

    _choices: ClassVar = {"penalty": ("l1", "l2"), "loss": ("hinge", "squared_hinge"), "multi_class": ("ovr",)}

    def _class_tasks(self, codes: Indices, weights: Floats | None, factors: Floats, offset: Any) -> list[Task]:
        if len(factors) == 2:
            return [Task(2 * codes - 1, self.loss, reweighted(weights, factors, codes), offset)]
        # As in scikit-learn, a class's weight counts only in its own fit against the rest.
        return [
            Task(2 * rows - 1, self.loss, reweighted(weights, np.array([1, factor]), rows.astype(np.int8)), shift)
            for factor, (rows, shift) in zip(factors, self._against_the_rest(codes, offset), strict=True)
        ]

    def _strengths(self, tasks: list[Task]) -> tuple[Sequence[float], float]:
        return [strength(self.C, task) for task in tasks], l1_share(self.penalty, None)

    def _store(self, results: Sequence[Result]) -> None:
        super()._store(results)
        self.n_iter_ = int(self.n_iter_.max())
