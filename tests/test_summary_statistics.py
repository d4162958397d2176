"""Polygenic scores from summary statistics, against NumPy, cvxpy, the individual genotypes and PLINK 2."""

import pickle
import shutil
import subprocess
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from plink_files import write_plink

import blockcd as bc

pl = pytest.importorskip("polars")

from_summary = bc.QuadraticProblem.from_summary
LASSO = bc.Penalty(l1=1)

N, D = 401, 120
LINKED = [0, 23, 45, 70, 97, 120]  # the ends of the stretches within which variants are correlated
CHROMOSOMES = np.where(np.arange(D) < 70, "1", "X")
ALLELES = np.array([("A", "G"), ("C", "A"), ("T", "C"), ("AT", "A")] * (D // 4))
NAMES = [f"rs{j}" for j in range(D)]


def simulated():
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(2, N, len(LINKED))).repeat(np.diff([*LINKED, D]), axis=2)
    calls = (shared + 0.7 * rng.normal(size=(2, N, D)) > rng.uniform(-1, 1, D)).sum(axis=0).astype(float)
    return calls, calls[:, [5, 30, 100]] @ [0.6, -0.5, 0.4] + rng.normal(size=N)


CALLS, Y = simulated()


def written(prefix, calls=CALLS, alleles=ALLELES):
    bim = [f"{CHROMOSOMES[j]} {NAMES[j]} 0 {100 + j} {a} {b}" for j, (a, b) in enumerate(alleles)]
    return write_plink(prefix, calls, bim, [f"f s{i} 0 0 2 {y}" for i, y in enumerate(Y)])


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return written(tmp_path_factory.mktemp("summary") / "reference")


@pytest.fixture
def catalogue():
    """In the format of the GWAS Catalog."""
    fits = [scipy.stats.linregress(x, Y) for x in CALLS.T]
    columns = dict(chromosome=np.where(CHROMOSOMES == "1", 1, 23), base_pair_location=np.arange(D) + 100)
    columns |= dict(effect_allele=ALLELES[:, 0], other_allele=ALLELES[:, 1], rsid=NAMES, n=N)
    return pd.DataFrame(columns | dict(beta=[one.slope for one in fits], standard_error=[one.stderr for one in fits]))


def hessian(calls, ends, shrink=0.2):
    blocks = [np.atleast_2d(np.corrcoef(part.T)) for part in np.split(calls, ends, axis=1)]
    return (1 - shrink) * scipy.linalg.block_diag(*blocks) + shrink * np.eye(calls.shape[1])


CORRELATIONS = np.corrcoef(CALLS.T, Y)[-1, :-1]


def test_the_terms_are_those_of_lassosum(catalogue, tmp_path, monkeypatch):
    monkeypatch.setattr("blockcd._data.summary.linkage.BAND_ENTRIES", 5000)
    calls = np.where(np.random.default_rng(1).random((N, D)) < 0.05, np.nan, CALLS)
    panel = written(tmp_path / "a", calls)[30:]
    problem = from_summary(catalogue, panel, LASSO, shrink=0.3)
    assert_allclose(problem.c, CORRELATIONS, atol=1e-13)
    assert_allclose(problem.H.toarray(), hessian(panel.toarray(), [70], 0.3), atol=1e-13)
    assert (problem.H != problem.H.T).nnz == 0
    assert problem.feature_names == tuple(NAMES) and problem.dropped == {}


def with_p_values(table, **changes):
    log_p = np.log(2) + scipy.stats.norm.logsf(np.abs(table.beta / table.standard_error))
    return table.assign(**{name: change(log_p) for name, change in changes.items()}).drop(columns="standard_error")


def swapped(table, rows):
    table = table.copy()
    table.loc[rows, ["effect_allele", "other_allele"]] = table.loc[rows, ["other_allele", "effect_allele"]].to_numpy()
    table.loc[rows, "beta"] *= -1
    return table


def other_strand(table):
    is_snp = table.effect_allele.str.len() == table.other_allele.str.len()
    for name in "effect_allele", "other_allele":
        table = table.assign(**{name: table[name].mask(is_snp, table[name].map(dict(A="T", C="G", G="C", T="A")))})
    return table


FORMS = {
    "polars": lambda table: pl.DataFrame(table.to_dict("list")),
    "arrow": lambda table: pa.table(table.to_dict("list")),
    "text": lambda table: table.astype(str),
    "nullable": lambda table: table.convert_dtypes(),
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
    "swapped": lambda table: swapped(table, table.index % 3 == 0),
    "other strand": lambda table: other_strand(swapped(table, table.index % 3 == 0)),
    "lower case": lambda table: table.assign(effect_allele=table.effect_allele.str.lower()).rename(columns=str.title),
    "no names": lambda table: table.drop(columns="rsid"),
    "some names": lambda table: table.assign(rsid=table.rsid.mask(table.index % 2 == 0)),
    "other names": lambda table: table.assign(rsid="v" + table.rsid, chromosome=table.chromosome * 1.0),
    "another build": lambda table: table.assign(base_pair_location=table.base_pair_location + 4),
    "no positions": lambda table: table.drop(columns=["chromosome", "base_pair_location"]),
    "odds ratios": lambda table: table.assign(odds_ratio=np.exp(table.beta)).drop(columns="beta"),
    "p-values": lambda table: with_p_values(table, p_value=np.exp),
    "their logarithms": lambda table: with_p_values(table, neg_log_10_p_value=lambda log_p: -log_p / np.log(10)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_one_problem(form, catalogue, reference):
    assert_allclose(from_summary(FORMS[form](catalogue), reference, LASSO).c, CORRELATIONS, atol=1e-12)


@pytest.mark.parametrize("name", ["study.tsv", "study.tsv.gz"])
def test_a_file_with_no_sample_size(name, catalogue, reference, tmp_path):
    catalogue.assign(info="#NA").drop(columns="n").to_csv(tmp_path / name, sep="\t", index=False)
    with pytest.raises(ValueError, match="pass the study's sample size as n"):
        from_summary(tmp_path / name, reference, LASSO)
    assert_allclose(from_summary(tmp_path / name, reference, LASSO, n=N).c, CORRELATIONS, atol=1e-12)


def test_what_is_dropped_is_reported(catalogue, tmp_path):
    calls, alleles = CALLS.copy(), ALLELES.copy()
    calls[:, 0] = 1
    alleles[1] = catalogue.loc[1, ["effect_allele", "other_allele"]] = "C", "G"
    catalogue.loc[2, "standard_error"] = np.nan
    catalogue.loc[4, "other_allele"] = "C"
    catalogue.loc[6, ["rsid", "base_pair_location"]] = "new", 7
    with pytest.warns(UserWarning, match="kept 114 of 121 variants.*ambiguous strand: rs1;"):
        problem = from_summary(pd.concat([catalogue, catalogue[8:9]]), written(tmp_path / "a", calls, alleles), LASSO)
    assert problem.dropped == {
        "constant in the reference": ("rs0",),
        "ambiguous strand": ("rs1",),
        "no statistic": ("rs2",),
        "other alleles": ("rs4",),
        "not in the reference": ("new",),
        "repeated": ("rs8", "rs8"),
    }
    kept = np.delete(np.arange(D), [0, 1, 2, 4, 6, 8])
    assert_allclose(problem.c, CORRELATIONS[kept], atol=1e-12)
    assert_allclose(problem.H.toarray(), hessian(CALLS[:, kept], [64]), atol=1e-13)


def test_only_the_additive_test_counts(catalogue, reference):
    covariates = [catalogue.assign(TEST=name, beta=1) for name in ("age", "sex")]
    table = pd.concat([*covariates, catalogue[1:].assign(TEST="ADD")])
    with pytest.warns(UserWarning, match="kept 119 of 120 variants.*no statistic: rs0"):
        assert_allclose(from_summary(table, reference, LASSO).c, CORRELATIONS[1:], atol=1e-12)


@pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 wrote the arrays")
def test_stored_problems_and_fits(tmp_path):
    problem, result, named = pickle.loads((Path(__file__).parent / "pickles" / "summary-2.pickle").read_bytes())
    X = write_plink(tmp_path / "a", np.array([[2.0, 0], [0, 2]]), ["1 rs0 0 10 A G", "1 rs1 0 20 C T"])
    assert_allclose(problem.H.toarray(), np.eye(2), atol=1e-15)
    assert problem.dropped == {"not in the reference": ("rs2",)}
    for fit in result, bc.solve(problem):
        assert_allclose(fit.predict(X), [0.5 + 0.7, -0.5 - 0.7])
    assert bc.solve(named).to_frame("pandas").feature.tolist() == ["a", "b"]


def test_blocks_end_where_linkage_does(catalogue, reference):
    found = from_summary(catalogue, reference, LASSO, blocks=35).H.toarray()
    assert_allclose(found, hessian(CALLS, LINKED[1:-1]), atol=1e-13)
    labels = np.array(list("ba"))[np.arange(D) // 100]
    problem = from_summary(catalogue, reference, LASSO, blocks=labels)
    order = np.argsort([NAMES.index(name) for name in problem.feature_names])
    assert_allclose(problem.H.toarray()[np.ix_(order, order)], hessian(CALLS, [70, 100]), atol=1e-13)
    assert_array_equal(from_summary(catalogue, reference, LASSO, blocks=1).H.toarray(), np.eye(D))


def test_a_reference_in_several_files_and_out_of_order(catalogue, reference):
    problem = from_summary(catalogue, bc.hstack([reference[:, 69::-1], reference[:, 70:]]), LASSO)
    assert_allclose(problem.H.toarray(), hessian(CALLS, [70]), atol=1e-13)
    assert_allclose(problem.c, CORRELATIONS, atol=1e-12)


WEIGHTS = np.arange(D) % 3 * 1.0
PENALTIES = {
    "lasso": (LASSO, "blocks", cp.norm1),
    "net": (bc.Penalty(l1=1, l2=2), "blocks", lambda w: cp.norm1(w) + cp.sum_squares(w)),
    "weighted": (bc.Penalty(l1=1, weights=WEIGHTS), "blocks", lambda w: WEIGHTS @ cp.abs(w)),
    "groups": (
        bc.Penalty(group=1, groups=np.arange(D) // 4),
        "quadratic",
        lambda w: 2 * cp.sum(cp.norm(cp.reshape(w, (D // 4, 4), order="C"), axis=1)),
    ),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_a_path_is_optimal_and_its_gaps_are_true(name, catalogue, reference):
    penalty, solver, in_cvxpy = PENALTIES[name]
    problem = from_summary(catalogue, reference, penalty, blocks=35)
    path = bc.solve_path(problem, 4, eps=0.02, n_threads=1)
    assert path.converged.all() and path[-1].info["solver"] == solver
    assert_array_equal(bc.solve_path(problem, 4, eps=0.02, n_threads=2).coefs.toarray(), path.coefs.toarray())
    with pytest.warns(bc.ConvergenceWarning):
        short = bc.solve_path(problem, path.alphas, max_passes=1, tol=1e-12)

    w = cp.Variable(D)
    smooth = cp.quad_form(w, hessian(CALLS, LINKED[1:-1])) / 2 - CORRELATIONS @ w
    for alpha, *results in zip(path.alphas[1:], path[1:], short[1:], strict=True):
        objective = smooth + alpha * in_cvxpy(w)
        optimum = cp.Problem(cp.Minimize(objective)).solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        for result in results:
            w.value = result.coef
            assert result.objective == pytest.approx(objective.value, abs=1e-13)
            assert result.objective - optimum <= result.gap + 1e-10 < np.inf
        assert results[0].gap <= 1e-6 * abs(optimum)


@pytest.mark.parametrize("penalty", [bc.Penalty(0.02, lower=-0.01, upper=0.05), bc.MCP(0.05, gamma=8), bc.Penalty()])
def test_blocks_give_the_fit_of_the_whole_matrix(penalty, catalogue, reference):
    problem = from_summary(catalogue, reference, penalty, blocks=35)
    expected = bc.solve(bc.QuadraticProblem(problem.H, problem.c, penalty), tol=1e-10)
    for options in {}, {"x0": expected.coef / 2}, {"trace": True}:
        assert_allclose(bc.solve(problem, tol=1e-10, **options).coef, expected.coef, atol=1e-6)


def test_with_its_own_genotypes_it_is_the_lasso_on_them(catalogue, reference):
    problem = from_summary(catalogue[:70], reference, bc.Penalty(l1=0.03), shrink=1e-9)
    result = bc.solve(problem, tol=1e-12)
    X = reference[:, :70]
    expected = bc.Lasso(0.03 * Y.std(), standardize=True, tol=1e-12).fit(X, Y)
    assert_allclose(Y.mean() + Y.std() * result.predict(X), expected.predict(X), atol=1e-5)
    assert_allclose(Y.std() * result.to_frame("pandas").per_allele, expected.coef_[expected.coef_ != 0], atol=1e-5)


def test_results_score_other_files_and_can_be_stored(catalogue, reference, tmp_path):
    problem = pickle.loads(pickle.dumps(from_summary(catalogue, reference, LASSO))).replace(penalty=bc.Penalty(0.03))
    result = bc.solve(problem)
    bc.save(result, tmp_path / "fit.json")
    calls = 2 - CALLS
    calls[0] = np.nan
    other = written(tmp_path / "a", calls, ALLELES[:, ::-1])[:, ::-1]
    standardised = (CALLS - CALLS.mean(axis=0)) / CALLS.std(axis=0)
    standardised[0] = 0
    for one in result, bc.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(result)):
        assert_allclose(one.predict(other), standardised @ result.coef, atol=1e-12)
        assert_allclose(one.design(other), standardised, atol=1e-12)
    with pytest.raises(TypeError, match="must come from read_plink"):
        result.predict(CALLS)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table.drop(columns="effect_allele"), {}, "needs a column of effect alleles"),
        (lambda table: table.drop(columns="standard_error"), {}, "standard errors or p-values"),
        (lambda table: table.assign(beta="0,1"), {}, "row 0 of the column 'beta'.*'0,1'"),
        (lambda table: table.assign(rsid=".", chromosome=5), {}, "none of the 120 .*not in the reference"),
        (lambda table: table.assign(TEST="DOM"), {}, "additive test"),
        (lambda table: table, {"shrink": 0}, "shrink"),
        (lambda table: table, {"shrink": 1.5}, "at most 1"),
        (lambda table: table, {"blocks": [1, 2]}, "blocks"),
    ],
)
def test_bad_input(change, options, message, catalogue, reference):
    with pytest.raises(ValueError, match=message):
        from_summary(change(catalogue), reference, LASSO, **options)


def test_wrong_types(catalogue, reference):
    with pytest.raises(TypeError, match="reference must be genotypes"):
        from_summary(catalogue, CALLS, LASSO)
    with pytest.raises(TypeError, match="statistics must be a data frame"):
        from_summary(CALLS, reference, LASSO)


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
def test_from_plink_and_back(tmp_path):
    X = written(tmp_path / "a")[:, :70]

    def plink(options):
        subprocess.run(["plink2", "--bfile", "a", *options.split()], cwd=tmp_path, check=True, capture_output=True)

    plink("--chr 1 --glm allow-no-covars")
    problem = from_summary(tmp_path / "plink2.PHENO1.glm.linear", X, bc.Penalty(0.03))
    assert_allclose(problem.c, CORRELATIONS[:70], rtol=1e-5)
    (tmp_path / "age.txt").write_text("#FID IID age\n" + "".join(f"f s{i} {i % 7}\n" for i in range(N)))
    plink("--chr 1 --glm --covar age.txt")
    assert_allclose(from_summary(tmp_path / "plink2.PHENO1.glm.linear", X, LASSO).c, problem.c, atol=0.02)

    result = bc.solve(problem)
    result.write_scores(tmp_path / "scores.tsv")
    plink("--score scores.tsv header cols=+scoresums")
    sums = pd.read_csv(tmp_path / "plink2.sscore", sep="\t").SCORE1_SUM
    assert_allclose(sums - sums.mean(), result.predict(X), atol=1e-5)
