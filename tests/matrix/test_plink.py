"""PLINK files, against bed-reader and against the array that they stand for."""

import pickle

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import blockcd as bc
from blockcd._data.matrix import genotypes
from blockcd._data.matrix.calls import base as call_files

pytestmark = pytest.mark.filterwarnings("ignore:The best score")


def simulated(n, d, seed=0):
    rng = np.random.default_rng(seed)
    calls = rng.binomial(2, rng.uniform(0.1, 0.6, d), (n, d)).astype(float)
    calls[rng.random((n, d)) < 0.05] = np.nan
    calls[:, -1], calls[:, -2], calls[1:, -3] = np.nan, 2, np.nan
    return calls


def imputed(calls):
    means = np.nansum(calls, axis=0) / np.maximum((calls == calls).sum(axis=0), 1)
    return np.where(np.isnan(calls), means, calls)


def write(prefix, calls, names=None, alleles=None, separator="\t", end="\n", last=""):
    """By the published format. The bits that pad a line are set, which no reader may count."""
    n, d = calls.shape
    codes = np.full((d, -(-n // 4) * 4), 2, np.uint8)
    codes[:, :n] = np.select([calls.T == 2, calls.T == 1, calls.T == 0], [0, 2, 3], 1)
    packed = (codes.reshape(d, -1, 4) << np.array([0, 2, 4, 6], np.uint8)).sum(axis=2).astype(np.uint8)
    prefix.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    names, alleles = names or [f"rs{j}" for j in range(d)], alleles or ["AG"] * d
    lines = {
        ".fam": [(f"f{i // 2}", f"s{i}", 0, 0, 1, -9 if i == 0 else 1 + i % 2) for i in range(n)],
        ".bim": [
            (1 + j % 2, name, 0, 100 * j, *pair) for j, (name, pair) in enumerate(zip(names, alleles, strict=True))
        ],
    }
    for suffix, rows in lines.items():
        prefix.with_suffix(suffix).write_bytes(
            (end.join(separator.join(map(str, row)) for row in rows) + last).encode()
        )
    return bc.read_plink(prefix)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 31, 66, 131, 33003])
def test_values_and_products(n, tmp_path, instruction_set):
    calls = simulated(n, 11)
    X, dense, rng = write(tmp_path / "a", calls), imputed(calls), np.random.default_rng(0)
    np.testing.assert_allclose(X.toarray(), dense, rtol=1e-15)
    for count in 1, 2, 3, 4, 5, 13:
        vectors, coefs = rng.standard_normal((count, n)), rng.standard_normal((11, count))
        np.testing.assert_allclose(X.rmatvec(vectors), vectors @ dense, atol=1e-13 * n)
        np.testing.assert_allclose(X @ coefs, dense @ coefs, atol=1e-13)


def test_against_bed_reader(tmp_path):
    reader = pytest.importorskip("bed_reader")
    calls, properties = simulated(37, 9), {"sid": list("abcdefghi"), "allele_1": ["T"] * 9, "allele_2": ["C"] * 9}
    reader.to_bed(tmp_path / "theirs.bed", calls, properties=properties)
    X = bc.read_plink(tmp_path / "theirs.bed")
    np.testing.assert_allclose(X.toarray(), imputed(calls))
    assert list(X.variants) == list("abcdefghi") and X.alleles[0].tolist() == ["T", "C"]
    write(tmp_path / "ours", calls, last="\n")
    np.testing.assert_array_equal(reader.open_bed(tmp_path / "ours.bed").read(), calls)


@pytest.mark.parametrize(
    "separator, end, last", [(" ", "\r\n", "\r\n"), ("\t", "\n", "\n\n"), ("  \t", " \n", "\n \n")]
)
def test_text_files(separator, end, last, tmp_path):
    X = write(tmp_path / "a", simulated(3, 4), separator=separator, end=end, last=last)
    assert (X.shape, list(X.samples), list(X.families)) == ((3, 4), ["s0", "s1", "s2"], ["f0", "f0", "f1"])
    assert (X.positions.tolist(), list(X.chromosomes), X.alleles[-1].tolist()) == (
        [0, 100, 200, 300],
        list("1212"),
        list("AG"),
    )
    np.testing.assert_array_equal(X.phenotypes, [np.nan, 2, 1])


@pytest.mark.parametrize(
    "suffix, change, message",
    [
        (".bed", lambda data: b"\x6c\x1c" + data[2:], "magic number"),
        (".bed", lambda data: b"", "magic number"),
        (".bed", lambda data: data[:2] + b"\0" + data[3:], "sample-major"),
        (".bed", lambda data: data[:-1], "size of 12 bytes.* need 13"),
        (".bed", lambda data: data + b"\0", "size of 14"),
        (".bim", lambda data: data.rpartition(b"\n")[0], "4 variants of its .bim"),
        (".fam", lambda data: data + b"\nf s 0 0 0 0", "9 samples of its .fam"),
        (".fam", lambda data: b"\n", "is empty"),
        (".bim", lambda data: data.replace(b"\t", b","), "line 1, has 1 fields"),
    ],
)
def test_broken_files_are_named(suffix, change, message, tmp_path):
    write(tmp_path / "broken", simulated(8, 5))
    (file := tmp_path / f"broken{suffix}").write_bytes(change(file.read_bytes()))
    with pytest.raises(ValueError, match=rf"broken\.(bed|bim|fam).*{message}"):
        bc.read_plink(tmp_path / "broken")


@settings(deadline=None, max_examples=200)
@given(st.integers(1, 150), st.integers(3, 9), st.data())
def test_fuzzed_files_give_an_error_or_their_own_values(tmp_path_factory, n, d, data):
    """`make sanitize` runs this with every read checked."""
    write(prefix := tmp_path_factory.mktemp("fuzz") / "a", simulated(n, d))
    file = prefix.with_suffix(data.draw(st.sampled_from([".bed", ".bed", ".bim", ".fam"])))
    content = bytearray(file.read_bytes())
    start, noise = data.draw(st.integers(0, len(content))), data.draw(st.binary(max_size=12))
    content[start : start + data.draw(st.sampled_from([len(noise), 0, 5, 10**6]))] = noise
    file.write_bytes(content)
    try:
        X = bc.read_plink(prefix)
    except ValueError as error:
        assert str(prefix) in str(error)
        return
    bits = np.unpackbits(
        np.fromfile(prefix.with_suffix(".bed"), np.uint8)[3:].reshape(X.shape[1], -1), 1, bitorder="little"
    )
    dense = imputed(np.array([2, np.nan, 1, 0])[bits[:, ::2] + 2 * bits[:, 1::2]].T[: X.shape[0]])
    rows = np.arange(X.shape[0])[::-2]
    np.testing.assert_allclose(X[rows].toarray(), dense[rows])
    np.testing.assert_allclose(X.rmatvec(np.ones((3, len(dense))))[2], dense.sum(axis=0))


TARGETS = {
    "squared": lambda z: z,
    "logistic": lambda z: z > 0,
    "multinomial": lambda z: np.digitize(z, [-0.5, 0.5]),
    "poisson": lambda z: np.exp(z / 2).round(),
    "huber": lambda z: z,
    "cox": lambda z: np.column_stack([np.exp(-z), np.arange(len(z)) % 3 > 0]),
}


def cohort(folder, n=83, d=120):
    X, dense = write(folder / "a", calls := simulated(n, d)), imputed(calls)
    z = dense[:, :3] @ [1, -1, 1] + 0.5 * np.random.default_rng(1).standard_normal(n)
    return X, dense, z - z.mean()


@pytest.mark.parametrize("memory", [None, 2400])
@pytest.mark.parametrize("subset", [False, True])
@pytest.mark.parametrize("penalty", [bc.Penalty(0.1), bc.Penalty(l2=1), bc.Penalty(group=0.1), bc.MCP(0.3)], ids=repr)
@pytest.mark.parametrize("loss", TARGETS)
def test_fits(loss, penalty, subset, memory, tmp_path, monkeypatch):
    monkeypatch.setattr(call_files, "STRIP_BYTES", 500)
    X, dense, z = cohort(tmp_path)
    if subset:
        rows, columns = np.r_[80:10:-1, 20], np.r_[119:90:-1, 0:20]
        X, dense, z = X[rows][:, columns], dense[rows][:, columns], z[rows]
    arguments = dict(
        y=TARGETS[loss](z),
        loss=loss,
        penalty=penalty,
        fit_intercept=True,
        standardize=True,
        sample_weight=np.arange(len(z)) % 5,
    )
    found, expected = (
        bc.solve(bc.Problem(one, **arguments), tol=1e-9, memory=own) for one, own in ((X, memory), (dense, None))
    )
    assert found.objective == pytest.approx(expected.objective, rel=1e-7) and found.feature_names == tuple(X.variants)
    assert not found.coef[..., np.ptp(dense, axis=0) == 0].any()
    np.testing.assert_allclose(found.predict(X, kind="link"), dense @ found.coef.T + found.intercept, atol=1e-10)


def test_long_columns(tmp_path, instruction_set):
    X, dense, z = cohort(tmp_path, 40_001, 20)
    for loss in "squared", "logistic":
        found, expected = (
            bc.solve(bc.Problem(one, TARGETS[loss](z), loss, bc.Penalty(1e-3)), tol=1e-12) for one in (X, dense)
        )
        np.testing.assert_allclose(dense @ found.coef, dense @ expected.coef, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"memory": 2400}, {"cv": "loo"}, {"relax": 1, "scoring": "r2"}])
def test_chromosomes_and_covariates(options, tmp_path):
    X, dense, z = cohort(tmp_path)
    covariates = pd.DataFrame({"age": np.arange(83.0), "site": list("ab") * 41 + ["c"]})
    stacked = bc.hstack([X[:, :60], covariates[["age"]], X[:, 60:]])
    whole, weights = np.column_stack([dense[:, :60], np.arange(83), dense[:, 60:]]), np.arange(121) != 60
    found, expected = (
        bc.cross_validate(
            bc.Problem(one, z, penalty=bc.Penalty(1, weights=own), fit_intercept=True), 4, eps=0.3, tol=1e-12, **options
        )
        for one, own in ((stacked, {"age": 0}), (whole, weights))
    )
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-4, atol=1e-6)
    model = bc.Lasso(0.1, penalty_weights={"age": 0, "site": 0}).fit(bc.hstack([covariates, X]), z)
    np.testing.assert_allclose(
        model.predict(bc.hstack([X[5:9, ::-1], covariates[5:9]])), model.predict(bc.hstack([covariates, X]))[5:9]
    )


def test_prediction_matches_variants_by_name_and_flips_alleles(tmp_path):
    X, dense, z = cohort(tmp_path)
    path, model = (
        bc.solve_path(bc.Problem(X, z, penalty=bc.Penalty(1), fit_intercept=True), [0.2, 0.1]),
        bc.Lasso(0.1).fit(X, z),
    )
    calls, order = simulated(10, 120, 5), np.random.default_rng(0).permutation(100)
    calls[:, 1], used = 0, np.concatenate([order, np.arange(100, 117)])
    flipped = used % 2 == 0
    names, alleles = [f"rs{j}" for j in used], ["0G" if j == 1 else "GA" if j % 2 == 0 else "AG" for j in used]
    other = write(tmp_path / "b", np.where(flipped, 2 - calls[:, used], calls[:, used]), names, alleles)
    filled = np.where(np.isnan(calls), dense.mean(axis=0), calls)
    np.testing.assert_allclose(path.predict(other), path.predict(filled))
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(model)).predict(other), filled @ model.coef_ + model.intercept_
    )
    wrong = write(tmp_path / "c", calls, alleles=["CT"] + ["AG"] * 119)
    for bad in other[:, other.variants != "rs0"], wrong, bc.hstack([other, other[:, ["rs0"]]]):
        with pytest.raises(ValueError, match=r"lacks variants.*rs0 \(A/G\)"):
            path.predict(bad)


def test_subsets_and_pickles_hold_no_genotypes(tmp_path):
    X, dense, _ = cohort(tmp_path, 4000, 400)
    part = X[["s7", "s2"], X.chromosomes == "2"]
    assert part.file is X.file and list(part.samples) == ["s7", "s2"] and len(pickle.dumps(part)) < 10_000
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(part)).toarray(), dense[[7, 2], 1::2])
    with pytest.raises(KeyError, match="no variant has the name 'rs-1'"):
        X[:, ["rs-1"]]
    for index in 4000, slice(0), (0, 0, 0):
        with pytest.raises(IndexError):
            X[index]


def test_threads_and_dask_change_no_bit(tmp_path, monkeypatch):
    monkeypatch.setattr(call_files, "STRIP_BYTES", 500), monkeypatch.setattr(genotypes, "TASK_BYTES", 1000)
    X, _, z = cohort(tmp_path)
    tasks = []

    def fit(X, **options):
        return bc.solve(bc.Problem(X, z, penalty=bc.Penalty(0.1), fit_intercept=True), memory=2400, **options).coef

    with dask.config.set(scheduler=lambda *given, **_: tasks.append(1) or dask.get(*given)):
        on_dask = fit(bc.read_plink(tmp_path / "a").distributed())
    assert tasks and np.array_equal(fit(X, n_threads=1), on_dask) and np.array_equal(fit(X, n_threads=3), on_dask)
