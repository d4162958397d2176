"""PLINK 2 files, against the same calls in a .bed file and against PLINK 2 itself."""

import pickle
import shutil
import subprocess
import sys

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from plink_files import write_plink

import blockcd as bc
from blockcd._data.matrix.calls import base as call_files

pgenlib = pytest.importorskip("pgenlib")
needs_plink = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")

N, D = 203, 60
RNG = np.random.default_rng(0)
CALLS = RNG.binomial(2, RNG.uniform(0.002, 0.9, D), (N, D)).astype(float)
CALLS[:, 11:15] = CALLS[:, 10:11]  # the format stores these as differences
CALLS[RNG.random((N, D)) < 0.02] = np.nan
Y = RNG.normal(np.nan_to_num(CALLS[:, [3, 30]]).sum(axis=1))
ALLELES = RNG.integers(0, [2, 4, 2, 3], (2 * N, 4)).T.astype(np.int32, order="C")  # by site, two for each sample
ALLELES[1, :2] = -9
ALTERNATES = ["A", "A,C,T", "T", "C,GA"]


def write_text(prefix, alternates, n=N):
    sites = [f"1\t{j + 1}\trs{j}\tG\t{alleles}\tPR;NOTE=a b" for j, alleles in enumerate(alternates)]
    header = ["##fileformat=VCFv4.3", '##INFO=<ID=PR,Number=0,Type=Flag,Description="a, b">']
    prefix.with_suffix(".pvar").write_text("\n".join([*header, "#CHROM\tPOS\tID\tREF\tALT\tINFO", *sites, ""]))
    people = [f"s{i}\tNA\t{i}" for i in range(n)]
    prefix.with_suffix(".psam").write_text("\n".join(["#IID\tSEX\theight", *people, ""]))


def write_pgen(prefix, calls=CALLS):
    with pgenlib.PgenWriter(bytes(prefix.with_suffix(".pgen")), len(calls), calls.shape[1], False) as writer:
        writer.append_biallelic_batch(np.nan_to_num(calls.T, nan=-9).astype(np.int8, order="C"))
    write_text(prefix, ["A"] * calls.shape[1], len(calls))
    return bc.read_plink(prefix.with_suffix(".pgen"))


def write_multiallelic(prefix):
    with pgenlib.PgenWriter(bytes(prefix.with_suffix(".pgen")), N, 4, False, allele_ct_limit=4) as writer:
        for alleles, alternates in zip(ALLELES, ALTERNATES, strict=True):
            writer.append_alleles(alleles, allele_ct=2 + alternates.count(","))
    write_text(prefix, ALTERNATES)
    return bc.read_plink(prefix)


def plink(folder, *arguments):
    subprocess.run(["plink2", *arguments], cwd=folder, check=True, capture_output=True)


@pytest.mark.parametrize("memory", [None, 2000])
@pytest.mark.parametrize("index", [np.s_[:, :], np.s_[150:3:-2, 50:2:-1]])
def test_hard_calls_give_the_fit_of_a_bed_file(index, memory, tmp_path, monkeypatch):
    monkeypatch.setattr(call_files, "STRIP_BYTES", 400)
    pgen, bed = write_pgen(tmp_path / "a")[index], write_plink(tmp_path / "b", CALLS)[index]
    assert_array_equal(pgen.toarray(), bed.toarray())
    assert_array_equal(pgen.frequencies, bed.frequencies)
    assert_array_equal(pgen.alleles, bed.alleles)
    assert_array_equal(pgen.phenotypes, np.arange(N)[index[0]])
    ours, theirs = (
        bc.solve(bc.Problem(X, Y[index[0]], penalty=bc.Penalty(0.1), fit_intercept=True), memory=memory, tol=1e-10)
        for X in (pgen, bed)
    )
    assert ours.coef.any()
    assert_allclose(ours.coef, theirs.coef, atol=1e-8)
    assert_array_equal(ours.predict(pgen), ours.predict(bed))
    assert not (memory and pgen.file.kept)


def test_pickles_and_workers_open_the_file_again(tmp_path):
    X = write_multiallelic(tmp_path / "a")
    assert_array_equal(pickle.loads(pickle.dumps(X[::2, 1:])).toarray(), X.toarray()[::2, 1:])
    with dask.config.set(scheduler="synchronous"):
        model = bc.Lasso(0.01).fit(X.distributed(), Y)
    assert_allclose(model.coef_, bc.Lasso(0.01).fit(X.toarray(), Y).coef_, atol=1e-4)


def test_each_alternate_allele_is_a_column(tmp_path):
    X = write_multiallelic(tmp_path / "a")
    assert X.variants.tolist() == ["rs0", "rs1", "rs1", "rs1", "rs2", "rs3", "rs3"]
    assert X.alleles.tolist() == [[allele, "G"] for allele in ("A", "A", "C", "T", "T", "C", "GA")]
    pairs = [(0, 1), (1, 1), (1, 2), (1, 3), (2, 1), (3, 1), (3, 2)]
    copies = np.array([(ALLELES[site] == allele).reshape(N, 2).sum(axis=1) for site, allele in pairs], float).T
    copies[0, 1:4] = copies[1:, 1:4].mean(axis=0)
    assert_allclose(X.toarray(), copies)


@pytest.mark.parametrize("count", [3, 70_000])
def test_dosages_are_named_in_a_warning(count, tmp_path):
    dosages = np.tile(np.float32([0, 1, 2, 1]), (count, 1))
    dosages[[1, -1], :2] = 0.05, 0.5
    with pgenlib.PgenWriter(bytes(tmp_path / "a.pgen"), 4, count, False, dosage_present=True) as writer:
        writer.append_dosages(dosages[0])
        writer.append_dosages(dosages[1])
        writer.append_biallelic_batch(dosages[2:-1].astype(np.int8))
        writer.append_dosages(dosages[-1])
    write_text(tmp_path / "a", ["A"] * count, 4)
    with pytest.warns(UserWarning, match=rf"dosages at [23] of its {count} variants.*counts as missing"):
        X = bc.read_plink(tmp_path / "a")
    assert_allclose(X[:, :2].toarray().T, [[0, 1, 2, 1], [0, 1, 2, 1]])
    assert X[:, :2].missing_rates.tolist() == [0, 0.25]


def test_files_that_do_not_belong_together(tmp_path):
    X = write_pgen(tmp_path / "a")
    for alternates, n in (["A"] * (D - 1), N), (["A"] * D, N + 1):
        write_text(tmp_path / "a", alternates, n)
        with pytest.raises(ValueError, match=r"a\.pgen cannot be read as the .* belong together"):
            bc.read_plink(tmp_path / "a")
    with open(tmp_path / "a.pgen", "r+b") as file:
        file.truncate(500)
    with pytest.raises(ValueError, match="has changed since it was opened"):
        X.toarray()
    write_text(tmp_path / "a", ["A"] * D)
    with pytest.raises(ValueError, match=r"a\.pgen (is damaged|cannot be read)"):
        bc.read_plink(tmp_path / "a").toarray()


def test_a_name_chooses_between_two_sets(tmp_path):
    write_plink(tmp_path / "a", CALLS[:, :5])
    write_pgen(tmp_path / "a")
    assert [bc.read_plink(tmp_path / name).shape[1] for name in ("a", "a.fam", "a.psam", "a.pgen")] == [5, 5, D, D]


def test_the_extra_is_named(tmp_path, monkeypatch):
    write_pgen(tmp_path / "a")
    monkeypatch.setitem(sys.modules, "pgenlib", None)
    with pytest.raises(ImportError, match=r"extra \[pgen\]"):
        bc.read_plink(tmp_path / "a")


@needs_plink
@pytest.mark.parametrize("command", [["--make-pgen", "vzs"], ["--make-bpgen"], ["--make-pgen", "psam-cols=fid"]])
def test_what_plink_writes(command, tmp_path):
    bed = write_plink(tmp_path / "a", CALLS)
    plink(tmp_path, "--bfile", "a", *command, "--out", "b")
    X = bc.read_plink(tmp_path / "b")
    assert_array_equal(X.toarray(), bed.toarray())
    for name in "samples", "families", "variants", "positions", "chromosomes", "alleles":
        assert_array_equal(getattr(X, name), getattr(bed, name))


@needs_plink
def test_plink_reproduces_scores_of_multiallelic_sites(tmp_path):
    X = write_multiallelic(tmp_path / "a")
    plink(tmp_path, "--pfile", "a", "--make-pgen", "vzs", "--out", "b")
    assert_array_equal(bc.read_plink(tmp_path / "b.pvar.zst").alleles, X.alleles)
    model = bc.Ridge().fit(X, Y)
    model.write_scores(tmp_path / "scores.tsv")
    plink(tmp_path, "--pfile", "a", "--score", "scores.tsv", "header", "cols=+scoresums", "--out", "c")
    scores = pd.read_csv(tmp_path / "c.sscore", sep="\t")["SCORE1_SUM"]
    assert_allclose(scores, model.predict(X) - model.intercept_, atol=1e-5)
