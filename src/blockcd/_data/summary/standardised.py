"""Variants whose coefficients are effects of one standard deviation, as those of a fit to summary statistics are."""

from dataclasses import dataclass

from ..._util.types import Floats, Indices
from ..features import Features


@dataclass(frozen=True, eq=False, kw_only=True)
class Standardised(Features):
    """A coefficient multiplies the count of an allele less its mean, over its standard deviation in the reference."""

    deviations: Floats

    def match(self, given: Features) -> tuple[Indices, Floats, Floats]:
        assert self.means
        places, factors, shifts = super().match(given)
        return places, factors / self.deviations, (shifts - self.means.values()) / self.deviations

    def require_usable(self, given: Features | None) -> None:
        if not (given and given.alleles):
            raise TypeError("a fit to summary statistics finds its variants by name, so X must come from read_plink")

    def per_allele(self, coef: Floats) -> Floats:
        return coef / self.deviations
