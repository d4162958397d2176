"""What a fit keeps of its problem, to predict and to be read. It has no training rows."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from .._data.features import Features, added
from .._data.lazy import by_rows
from .._data.partitions import fetched
from .._util import validation as check
from .._util.types import Floats, Indices
from .likelihood import Freedom, Likelihood
from .product import multiplier

FORGOTTEN = "was stored by a release of blockcd that did not keep the loss"


class Specification(NamedTuple):
    """Stored by place: only append. `response` is that of `Datafit`, and `null_loss` that of the intercept alone.

    `widths` count the caller's columns in each part of X, if `hstack` made it. `likelihood` and `freedom` are those of
    a fit or a path on all rows.
    """

    loss: str | None = None
    response: str | None = None
    features: Features | None = None
    null_loss: float = np.nan
    widths: tuple[int, ...] = ()
    likelihood: Likelihood | None = None
    freedom: Freedom | None = None

    def names(self, d: int) -> tuple[str, ...]:
        return (self.features or Features.unnamed(d)).names

    def shown_ranks(self, d: int) -> Indices:
        """Return the place of each coefficient in a table of all of them."""
        return self.features.shown_ranks() if self.features else np.arange(d)

    def table(self, coef: Floats, intercept: Any, outputs_named: Any = None) -> dict[str, Any]:
        """Return the columns of a table of the intercept, the base levels and the coefficients that are not zero."""
        d = coef.shape[-1]
        rows = np.atleast_2d(coef)
        table = np.column_stack([np.broadcast_to(np.ravel(intercept), len(rows)), rows])
        is_shown = table != 0
        if self.features:
            is_shown[:, 1 + self.features.base_places()] = True
        names = "(intercept)", *self.names(d)
        outputs, places = is_shown.nonzero()
        ranks = np.append(-1, self.shown_ranks(d))
        places = places[np.lexsort((ranks[places], outputs))]
        columns: dict[str, Any] = {}
        if coef.ndim == 2:
            columns["output"] = outputs if outputs_named is None else np.array(outputs_named, str)[outputs]
        columns |= {"feature": np.array([names[j] for j in places], str), "coef": table[outputs, places]}
        if self.features and (effects := self.features.per_allele(rows)) is not rows:
            columns["per_allele"] = effects[outputs, places - 1]
        if self.features and self.features.formula:
            terms = np.array(self.features.columns)[self.features.sources]
            columns["term"] = np.append(names[0], terms)[places]
        return columns | self.origins(places - 1) | self.variants(places - 1)

    def origins(self, coefficients: Indices) -> dict[str, Any]:
        """Return the part of `hstack` behind some coefficients, and their columns there, as columns of a table.

        The intercept is given as -1, and has neither.
        """
        if not self.widths:
            return {}
        columns = self.features.sources[coefficients] if self.features else coefficients
        firsts = np.cumsum([0, *self.widths])
        parts = firsts.searchsorted(columns, "right") - 1
        is_intercept = coefficients < 0
        return {
            "part": np.ma.masked_array(parts, is_intercept),
            "place": np.ma.masked_array(columns - firsts[parts], is_intercept),
        }

    def variants(self, coefficients: Indices) -> dict[str, Any]:
        """Return the places in the genome and the effect alleles of some coefficients, as columns of a table.

        They are blank for the intercept, which is given as -1, and for covariates.
        """
        features = self.features
        if not (features and features.alleles and features.loci):
            return {}
        columns = features.sources[coefficients]
        alleles = np.where(coefficients < 0, "", np.array([features.alleles[0][j] for j in columns], str))
        chromosomes, positions = (own[columns] for own in features.loci)
        return {
            "chromosome": np.where(alleles == "", "", chromosomes.astype(str)),
            "position": np.ma.masked_array(positions, alleles == ""),
            "effect_allele": alleles,
        }

    def inverse_link(self, kind: str, several: bool) -> Callable[[Any], Any]:
        """From scores, whose last axis is that of the outputs if there are `several`."""
        if check.choice("kind", kind, ("response", "link", "class", "terms")) != "link" and self.response is None:
            if kind == "class":
                raise ValueError(f"this fit {FORGOTTEN}, so it cannot give a class. Fit it again")
            check.advise(
                f'This fit {FORGOTTEN}, so these are its scores, as for kind="link". They are not the response of a '
                "logistic, multinomial or Poisson fit: fit it again for that."
            )
        chances = self.response in ("probability", "proportion")
        if kind == "response" and chances:
            return partial(by_rows, softmax) if several else expit
        if kind == "response" and self.response in ("count", "risk"):
            return partial(by_rows, partial(exponential, is_hazard=self.response == "risk"))
        if kind != "class":
            return lambda z: z
        if not (chances or self.response == "class"):
            raise ValueError(f'kind="class" needs a loss of classification, which the {self.loss} loss is not')
        return lambda z: z.argmax(axis=-1) if several else np.where(z > 0, 1, 0 if chances else -1)

    def predict(self, X: Any, batches: Iterable[tuple[Floats, Floats]], offset: Any, kind: str) -> Any:
        """Each batch is the coefficients and the intercepts of some fits. The result has a first axis of all fits."""
        multiply, found = multiplier(X, self.features), []
        if kind == "terms":
            return np.array([self.by_term(multiply, coef) for coefs, _ in batches for coef in coefs])
        if offset is not None:
            _, (offset,) = fetched(X, offset=offset)
        offset = added(self.features.offset(X) if self.features else None, offset)
        for coefs, intercepts in batches:
            inverse, K = self.inverse_link(kind, several := coefs.ndim == 3), intercepts[0].size
            scores = multiply(coefs.reshape(intercepts.size, -1)) + intercepts.ravel()
            if offset is not None:
                scores = scores + np.tile(
                    check.by_output(check.finite("offset", offset), scores.shape[0], K).T, len(coefs)
                )
            found.append(
                inverse(np.stack([scores[:, i : i + K] for i in range(0, intercepts.size, K)]) if several else scores.T)
            )
        return np.concatenate(found) if found[1:] else found[0]

    def by_term(self, multiply: Callable[[Floats], Any], coef: Floats) -> Floats:
        """Return the parts of the scores of one fit, with the terms on a last axis."""
        sources = (self.features or Features.unnamed(coef.shape[-1])).sources
        parts = [np.asarray(multiply(np.atleast_2d(coef * (sources == j)))) for j in range(sources[-1] + 1)]
        return np.stack(parts, axis=-1).reshape(-1, *coef.shape[:-1], len(parts))


def exponential(z: Any, is_hazard: bool) -> Any:
    """Return exp(z), with advice if it leaves the range of float64. Hazards of 0 lose their order, and so count too."""
    with np.errstate(over="ignore", under="ignore"):
        response = np.exp(z)
    what = "relative hazard" if is_hazard else "mean"
    advice = 'Use kind="link" for its logarithm, which puts the rows in the same order.'
    if np.isinf(response).any():
        check.advise(f"The {what} overflows to inf at a score of {z.max():.4g}. {advice}", RuntimeWarning)
    elif is_hazard and not response.all():
        check.advise(f"The {what} underflows to 0 at a score of {z.min():.4g}. {advice}", RuntimeWarning)
    return response


def softmax(z: Any) -> Any:
    odds = np.exp(z - z.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)
