"""Quality filters, phenotypes and score files."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import blockcd as bc

pl = pytest.importorskip("polars")
to_bed = pytest.importorskip("bed_reader").to_bed

N, D = 101, 40
RNG = np.random.default_rng(0)
CALLS = RNG.binomial(2, RNG.random(D), (N, D)).astype(float)
CALLS[RNG.random((N, D)) < np.linspace(0, 0.3, D)] = np.nan
IDS = [f"{k:04}" for k in RNG.permutation(N) + 1]
Y = RNG.normal(np.nan_to_num(CALLS[:, [3, 30]]).sum(axis=1))


def written(folder, calls=CALLS, **changes):
    names = dict(iid=IDS, fid=["f"] * N, sid=[f"rs{j}" for j in range(D)], chromosome=["2"] * D)
    names |= dict(bp_position=np.arange(D) + 100, allele_1=["A", "C"] * (D // 2), allele_2=["G"] * D)
    to_bed(folder / "cohort.bed", calls, names | changes)
    return bc.read_plink(folder / "cohort")


@pytest.mark.parametrize("rows", [slice(None), slice(3, None, 2), [5, 5, 9, 1, 70, 33]])
def test_counts_are_those_of_the_chosen_rows(rows, tmp_path):
    X = written(tmp_path)[rows, ::-1]
    assert_allclose(X.frequencies, np.nanmean(CALLS[rows, ::-1], axis=0) / 2)
    assert_allclose(X.missing_rates, np.isnan(CALLS[rows, ::-1]).mean(axis=0))


def test_a_filter_keeps_its_own_limits(tmp_path):
    calls = CALLS.copy()
    calls[:, :4] = [0, 2, 0, np.nan]
    calls[:10, :2] = 1
    calls[:10, 4] = np.nan
    X = written(tmp_path, calls)[:100]
    assert np.isnan(X.frequencies[3]) and X.filter().shape == X.shape
    assert X.filter(maf=0.05).variants[:2].tolist() == ["rs0", "rs1"]
    expected = (np.abs(X.frequencies - 0.5) <= 0.4) & (X.missing_rates <= 0.1)
    assert_array_equal(X.filter(maf=0.1, missing=0.1).variants, X.variants[expected])
    for options, message in (dict(maf=5), "from 0 to 0.5"), (dict(missing=-1), "missing"), (dict(maf=0.5), "none of"):
        with pytest.raises(ValueError, match=message):
            X.filter(**options)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("read", [str, int, float, " {} ".format])
def test_people_are_joined_by_name(read, convert, tmp_path):
    order = np.random.default_rng(1).permutation(N)[:90]
    frame = convert({"IID": [*(read(IDS[i]) for i in order), read("9999"), None], "row": [*order.tolist(), -1, -2]})
    with pytest.warns(UserWarning, match="kept 90 people. The genotypes lost 11 of 101, and the frame lost 2 of 92"):
        X, joined = written(tmp_path).align(frame)
    assert type(joined) is type(frame)
    assert_array_equal(np.asarray(joined["row"]), np.sort(order))
    assert X.samples.tolist() == [IDS[i] for i in np.sort(order)]


@pytest.mark.filterwarnings("error")
def test_ids_may_be_an_index_or_go_with_families(tmp_path):
    frame = pd.DataFrame({"IID": IDS, "y": Y})[::-1]
    genotypes = written(tmp_path)
    for own in frame.set_index("IID"), frame.rename(columns={"IID": "#IID"}):
        X, joined = genotypes.align(own)
        assert_array_equal(joined.y, Y)
        assert bc.hstack([joined[["y"]], X]).shape == (N, D + 1)
    (tmp_path / "other").mkdir()
    X = written(tmp_path / "other", fid=IDS, iid=["1"] * N)
    frame = frame.rename(columns={"IID": "FID"}).assign(IID=1)
    assert_array_equal(X.align(frame, on=["FID", "IID"])[1].y, Y)
    with pytest.raises(ValueError, match=r"\.fam file has repeated ids: 1"):
        X.align(frame[:1])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"IID": [IDS[0], IDS[1], IDS[0]]}, f"frame has repeated ids: {IDS[0]}"),
        ({"IID": ["ann", "bob"]}, "nobody in common.*ann, bob"),
        ({"id": IDS}, "column 'IID'.*has 'id'"),
        ({"IID": [1e18]}, "lost digits"),
    ],
)
def test_bad_ids_are_refused(columns, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        written(tmp_path).align(pd.DataFrame(columns))


def test_a_score_file_has_the_variants_that_are_used(tmp_path):
    X = bc.hstack([pd.DataFrame({"sex": ["F", "M", "M"] * 34})[:N], written(tmp_path)])
    model = bc.Lasso(alpha=0.1, penalty_weights={"sex": 0}).fit(X, Y)
    model.write_scores(tmp_path / "scores.tsv")
    table = pd.read_csv(tmp_path / "scores.tsv", sep="\t", converters={"BETA": float})
    used = np.flatnonzero(model.coef_[2:])
    assert table.to_dict("list") == dict(
        ID=[f"rs{j}" for j in used], A1=["AC"[j % 2] for j in used], BETA=model.coef_[2:][used].tolist()
    )
    summary = model.summary().to_frame("pandas").set_index("feature")
    for j in used:
        assert summary.loc[f"rs{j}", ["chromosome", "position", "effect_allele"]].tolist() == [
            "2",
            100 + j,
            "AC"[j % 2],
        ]
    assert summary.loc["sex[F]", "effect_allele"] == summary.loc["(intercept)", "chromosome"] == ""


@pytest.mark.skipif(not shutil.which("plink2"), reason="PLINK 2 is not installed")
def test_plink_reproduces_the_scores_and_the_filter(tmp_path):
    X = written(tmp_path)
    result = bc.solve(bc.Problem(X, Y, penalty=bc.Penalty(l1=0.03), fit_intercept=True))
    result.write_scores(tmp_path / "scores.tsv")
    for options in "--score scores.tsv header cols=+scoresums", "--maf 0.1 --geno 0.15 --write-snplist":
        subprocess.run(["plink2", "--bfile", "cohort", *options.split()], cwd=tmp_path, check=True, capture_output=True)
    sums = pd.read_csv(tmp_path / "plink2.sscore", sep="\t").SCORE1_SUM
    assert_allclose(sums + result.intercept, result.predict(X), atol=1e-5)
    assert (tmp_path / "plink2.snplist").read_text().split() == X.filter(0.1, 0.15).variants.tolist()


def test_what_plink_could_not_score_is_refused(tmp_path):
    X = written(tmp_path, sid=["."] * D)
    for model, message in (
        (bc.Ridge().fit(X, Y), "finds a variant by its name"),
        (bc.Lasso(alpha=99).fit(X, Y), "uses no variant"),
        (bc.Ridge().fit(X, np.c_[Y, Y]), "one output"),
        (bc.Ridge().fit(X.toarray(), Y), "fit to genotypes"),
    ):
        with pytest.raises(ValueError, match=message):
            model.write_scores(tmp_path / "scores.tsv")
    assert not (tmp_path / "scores.tsv").exists()
