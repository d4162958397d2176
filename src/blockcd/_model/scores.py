"""The file from which PLINK 2 computes a polygenic score."""

import os
from collections import Counter

import numpy as np

from .._data.features import Features, listed
from .._data.variants import vague_names, variants_of
from .._util.files import write_whole
from .._util.types import Floats


def write_scores(path: str | os.PathLike[str], coef: Floats, features: Features | None) -> None:
    if not (features and features.alleles):
        raise ValueError("write_scores needs a fit to genotypes, as read_plink gives them")
    if coef.size != coef.shape[-1]:
        raise ValueError(f"write_scores needs a fit with one output, but this has {len(coef)}")
    names, (counted, _) = features.columns, features.alleles
    sources = features.sources
    coef = features.per_allele(coef)
    used = [(int(sources[k]), float(coef.flat[k])) for k in np.flatnonzero(coef) if counted[sources[k]]]
    if not used:
        raise ValueError("this fit uses no variant, so it has no score to write. Use a weaker penalty")
    unclear = unclear_variants([j for j, _ in used], features)
    if unclear:
        raise ValueError(
            "PLINK finds a variant by its name, but these have none that is one word and their own: "
            f"{listed([features.variant_label(j) for j in unclear])}. Rename them, as with plink2 --set-all-var-ids"
        )
    lines = ["ID\tA1\tBETA", *(f"{names[j]}\t{counted[j]}\t{beta!r}" for j, beta in used), ""]
    write_whole(path, "\n".join(lines).encode())


def unclear_variants(used: list[int], features: Features) -> list[int]:
    """The alternate alleles of one site may share a name, since a line has the allele too."""
    names, (counted, _) = features.columns, features.alleles
    variants = variants_of(names, features.alleles, features.loci)
    vague = vague_names(variants)
    copies = Counter((names[one.column], counted[one.column]) for one in variants)
    return [j for j in used if names[j] in vague or copies[names[j], counted[j]] > 1 or len(names[j].split()) != 1]
