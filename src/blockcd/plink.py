"""Genotypes in PLINK files."""

import os
from abc import ABCMeta
from functools import cached_property
from typing import Any

import numpy as np

from ._data.features import Features
from ._data.matrix.calls import Bed, CallFile, Pgen, open_calls
from ._data.matrix.calls.pgen import read_compressed_pvar
from ._data.matrix.genotypes import Packed
from ._data.people import common_people
from ._data.plink_text import by_allele, number, read_bim, read_fam
from ._data.variants import Means
from ._util import threads
from ._util import validation as check
from ._util.docs import plain_signature
from ._util.types import Array, Floats, Indices

__all__ = ["Genotypes", "read_plink"]

FORMAT = 2  # format 1 held the positions as text
SUFFIXES = {".bed": (".bed", ".bim", ".fam"), ".pgen": (".pgen", ".pvar", ".pvar.zst", ".psam")}  # by the calls' own


def read_plink(prefix: str | os.PathLike[str]) -> "Genotypes":
    """Open a set of PLINK files as a matrix of samples by variants, for use as X.

    An entry is the count of the first allele of a .bim file, or of the alternate allele of a .pvar file. A missing call
    stands at the variant's mean in the file, or at 0 if all are missing. A fit keeps those means, and uses them for the
    missing calls of any file that it scores. The calls are held as two-bit codes, and are never unpacked as a whole.

    A .pgen file needs the extra `pgen`. A site with several alternate alleles gives a column for each. Only hard calls
    are read, with a warning if the file has dosages too.

    Parameters
    ----------
    prefix : str or path
        That of the .bed, .bim and .fam files, or of the .pgen, .pvar and .psam files; or the name of one of them.
        Where both sets have the prefix, it means the first.

    Returns
    -------
    Genotypes
        The file must not change while it is in use.

    Examples
    --------
    >>> import pathlib, tempfile, blockcd as bc
    >>> prefix = pathlib.Path(tempfile.mkdtemp()) / "tiny"
    >>> _ = prefix.with_suffix(".bed").write_bytes(bytes([0x6C, 0x1B, 1, 0b01_11_00]))
    >>> _ = prefix.with_suffix(".bim").write_text("1 rs1 0 1000 A G")
    >>> _ = prefix.with_suffix(".fam").write_text("f a 0 0 2 1\\nf b 0 0 1 2\\nf c 0 0 1 1")
    >>> bc.read_plink(prefix).toarray().ravel()
    array([2., 0., 1.])
    """
    if not isinstance(prefix, str | os.PathLike):
        raise TypeError(f"prefix must be a path, not {prefix!r}")
    prefix, suffix = file_set(os.path.abspath(prefix))
    file, fam, bim = open_pgen(prefix) if suffix == ".pgen" else open_bed(prefix)
    return Genotypes(file, None, np.arange(file.variants), fam, bim)


def file_set(name: str) -> tuple[str, str]:
    """Return the prefix of the files that a name stands for, and the suffix of the one that holds the calls."""
    for suffix in SUFFIXES:
        if os.path.exists(name + suffix):
            return name, suffix
    for suffix, endings in SUFFIXES.items():
        for ending in filter(name.endswith, endings):
            return name.removesuffix(ending), suffix
    return name, ".bed"


def open_bed(prefix: str) -> tuple[CallFile, list[Array], list[Array]]:
    fam = read_fam(f"{prefix}.fam")
    bim = read_bim(f"{prefix}.bim")
    return Bed(f"{prefix}.bed", len(fam[0]), len(bim[0])), fam, bim


def open_pgen(prefix: str) -> tuple[CallFile, list[Array], list[Array]]:
    """PLINK 2 may also keep a .pgen file beside a .fam and a .bim."""
    fam = read_fam(first_found(prefix, ".psam", ".fam"))
    path = first_found(prefix, ".pvar", ".pvar.zst", ".bim")
    bim, alternates = by_allele(read_compressed_pvar(path) if path.endswith(".zst") else read_bim(path))
    file = Pgen(f"{prefix}.pgen", len(fam[0]), alternates)
    if count := file.count_dosages():
        check.advise(
            f"{file.path} has dosages at {count} of its {len(alternates)} variants. blockcd reads only the hard calls, "
            "so a dosage that was too uncertain for one counts as missing. To choose which are, and to end this "
            "warning, write the file again with plink2 --hard-call-threshold and --make-pgen erase-dosage."
        )
    return file, fam, bim


def first_found(prefix: str, *suffixes: str) -> str:
    paths = [prefix + suffix for suffix in suffixes]
    return next(filter(os.path.exists, paths), paths[0])


class ListsOwnNames(ABCMeta):
    """Keeps the inherited matrix interface, which is private, out of `help` and `dir`."""

    def __dir__(cls) -> list[str]:
        return sorted({*dir(object), *vars(cls)})


@plain_signature
class Genotypes(Packed, metaclass=ListsOwnNames):
    """The matrix that `read_plink` returns.

    `X[rows]` and `X[rows, variants]` choose by slices, masks, positions or names, and copy no genotypes. Each index
    acts on its own axis. `X @ w` is a score, and `toarray` unpacks it. A pickle holds the path of the file.

    Attributes
    ----------
    shape : tuple
        Samples by variants.
    samples, families : array of str
        The two identifiers of each row in the .fam or .psam file.
    phenotypes : array
        Its first phenotype, with NaN for -9 and for what is not a number. Cases are mostly 2, controls 1 and
        unknown 0.
    variants, chromosomes : array of str
        The name and the chromosome of each column in the .bim or .pvar file.
    positions : array of int
        Their base pairs.
    alleles : array of shape (d, 2)
        The allele that is counted, and the other.
    frequencies : array
        Of each variant's counted allele, among the calls of these samples. It is NaN where there is no call.
    missing_rates : array
        The share of these samples in which each variant has no call.

    Examples
    --------
    >>> import pathlib, tempfile, blockcd as bc
    >>> prefix = pathlib.Path(tempfile.mkdtemp()) / "tiny"
    >>> _ = prefix.with_suffix(".bed").write_bytes(bytes([0x6C, 0x1B, 1, 0b11_00, 0b10_11]))
    >>> _ = prefix.with_suffix(".bim").write_text("1 rs1 0 1000 A G\\n6 rs2 0 500 C T")
    >>> _ = prefix.with_suffix(".fam").write_text("f a 0 0 2 1\\nf b 0 0 1 2")
    >>> X = bc.read_plink(prefix)
    >>> X[X.phenotypes == 2, X.chromosomes == "6"].toarray()
    array([[1.]])
    """

    _ATTRIBUTES = "shape", "samples", "families", "variants", "chromosomes", "positions"

    def __init__(
        self, file: CallFile, rows: Indices | None, chosen: Indices, fam: list[Array], bim: list[Array]
    ) -> None:
        super().__init__(file, rows, chosen)
        self._fam, self._bim = fam, bim
        self.families, self.samples, _ = fam
        self.chromosomes, self.variants, self.positions, counted, other = bim
        self._row_labels = (self.samples,)
        self.features = Features(
            tuple(self.variants),
            alleles=(tuple(counted), tuple(other)),
            loci=(self.chromosomes.copy(), self.positions.copy()),  # a fit keeps them, and the caller may change these
            means=Means([(file.fill, chosen)]),
        )

    @cached_property
    def phenotypes(self) -> Floats:
        texts = self._fam[2]
        values = np.array(list(map(number, texts)))
        misspelt = [k for k in np.flatnonzero(np.isnan(values)) if any(map(str.isdigit, texts[k]))]
        if misspelt:
            check.advise(
                f"The phenotype of sample {self.samples[misspelt[0]]!r} is {texts[misspelt[0]]!r}, which is not a "
                f"number. It counts as missing, as do {len(misspelt) - 1} more like it: check the decimal mark."
            )
        return np.where(values == -9, np.nan, values)

    @property
    def alleles(self) -> Array:
        return np.column_stack(self._bim[3:])

    @cached_property
    def _calls(self) -> Floats:
        with threads.limit(None):
            return self.count_calls()

    def _shares_of_calls(self, copies: Floats) -> Floats:
        alleles = 2 * (self.shape[0] - self._calls[1])
        return np.divide(copies, alleles, out=np.full(len(copies), np.nan), where=alleles > 0)

    @property
    def frequencies(self) -> Floats:
        return self._shares_of_calls(self._calls[0])

    @property
    def missing_rates(self) -> Floats:
        return self._calls[1] / self.shape[0]

    def filter(self, maf: float = 0.0, missing: float = 1.0) -> "Genotypes":
        """Keep the variants that are common enough, and called often enough, among these samples.

        Parameters
        ----------
        maf : float
            The least frequency of the rarer allele, from 0 to 0.5.
        missing : float
            The largest share of missing calls, from 0 to 1.

        Returns
        -------
        Genotypes
            No genotypes are copied.
        """
        for name, value, most in ("maf", maf, 0.5), ("missing", missing, 1):
            if check.number(name, value) > most:
                raise ValueError(f"{name} must be from 0 to {most}, not {value!r}")
        copies, n_missing = self._calls
        rarer = np.minimum(copies, 2 * (self.shape[0] - n_missing) - copies)  # in whole numbers, so that ties are kept
        is_kept = (np.nan_to_num(self._shares_of_calls(rarer)) >= maf) & (self.missing_rates <= missing)
        if not is_kept.any():
            raise ValueError(f"none of the {len(is_kept)} variants passes maf={maf:g} and missing={missing:g}")
        return self[:, is_kept]

    def align(self, frame: Any, on: Any = "IID") -> tuple["Genotypes", Any]:
        """Join a frame of phenotypes by the names of its people. A warning says how many each side has lost.

        Parameters
        ----------
        frame : data frame
            In any order. Its ids may be text or numbers, and must not repeat.
        on : str or pair of str
            The column of the people's ids; or the columns of their families and their own.

        Returns
        -------
        genotypes : Genotypes
            Those of the people whom both have, in the order that they have here.
        frame : data frame
            Its rows for the same people, in the same order.
        """
        rows, frame = common_people(self.families, self.samples, frame, on)
        return self[rows], frame

    def toarray(self) -> Floats:
        """Unpack the genotypes.

        Returns
        -------
        array of shape (n, d)
            The count of each variant's first allele, or the variant's mean where a call is missing.
        """
        return super().toarray()

    def __matmul__(self, coefs: Any) -> Floats:
        """Score each sample, without unpacking the genotypes."""
        return super().__matmul__(coefs)

    def __dir__(self) -> list[str]:
        return [*dir(type(self)), *self._ATTRIBUTES]

    def __getitem__(self, index: Any) -> "Genotypes":
        index = index if isinstance(index, tuple) else (index, slice(None))
        if len(index) != 2:
            raise IndexError(f"genotypes have two axes, but the index has {len(index)}")
        rows, columns = places("sample", index[0], self.samples), places("variant", index[1], self.variants)
        file_rows = rows if self.file_rows is None else self.file_rows[rows]
        whole = np.array_equal(file_rows, np.arange(self.file.samples))
        fam, bim = [column[rows] for column in self._fam], [column[columns] for column in self._bim]
        other = Genotypes(self.file, None if whole else file_rows, self.chosen[columns], fam, bim)
        other.on_dask, other.in_memory = self.on_dask, self.in_memory
        return other

    def distributed(self) -> "Genotypes":
        """Make the same matrix, scanned by Dask.

        Returns
        -------
        Genotypes
            Each worker of the current client maps the file itself, so all must see it at the same path.
        """
        other = self.twin()
        other.on_dask = True
        other.in_memory = False
        return other

    def __getstate__(self) -> dict[str, Any]:
        arguments = self.file.arguments, self.file_rows, self.chosen, self._fam, self._bim
        return {"format": FORMAT, "arguments": arguments, "on_dask": self.on_dask}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check.stored_format("Genotypes", state, FORMAT)
        file, rows, chosen, fam, bim = state["arguments"]
        if state["format"] == 1:
            positions = np.nan_to_num(list(map(number, bim[2]))).astype(np.int64)
            bim = [*bim[:2], positions, *bim[3:]]
        Genotypes.__init__(self, open_calls(*file), rows, chosen, fam, bim)
        self.on_dask = state["on_dask"]

    def __repr__(self) -> str:
        return f"Genotypes({self.shape[0]} samples x {self.shape[1]} variants of {self.file.path!r})"


def places(what: str, index: Any, names: Array) -> Indices:
    if not (isinstance(index, slice) or index is Ellipsis):
        index = np.atleast_1d(np.asarray(index))
        if index.size and index.dtype.kind in "OUT" and isinstance(index.flat[0], str):
            known: dict[str, int] = {}
            for k, name in enumerate(names):
                known[name] = -1 if name in known else k
            for name in (name for name in index.tolist() if known.get(name, -1) < 0):
                raise KeyError(f"{'more than one' if name in known else 'no'} {what} has the name {name!r}")
            index = [known[name] for name in index.tolist()]
    found = np.arange(len(names))[index] if np.size(index) else np.arange(0)
    if found.ndim != 1 or not len(found):
        raise IndexError(f"the index must choose at least one {what}, along one axis")
    return found
