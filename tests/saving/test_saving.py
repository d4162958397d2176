"""Models as JSON, and the columns that their coefficients multiply."""

import json
import os
import pickle
import warnings
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import PseudoHuber
from policies import DATA
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold

import blockcd as bc
from blockcd import saving

FOLDER = Path(__file__).parent / "version-1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
ESTIMATORS = [name for name in bc.__all__ if hasattr(getattr(bc, name), "coef_names_")]
FRAME = DATA[["noise", "area", "value", "sex"]]
METHODS = "predict", "predict_proba", "decision_function", "predict_survival_function"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "model.json"


def reloaded(model, file):
    bc.save(model, file)
    json.loads(file.read_text(), parse_constant=pytest.fail)  # other languages refuse NaN
    return bc.load(file)


def fitted(name, X):
    model = getattr(bc, name)()
    known = model.get_params()
    model.set_params(
        **{"alphas": 3}
        if known.get("alphas") == 100
        else {"alpha": 0.01}
        if "l1_ratio" in known and "alpha" in known
        else {}
    )
    if "Cox" in name:
        return model.fit(X, DATA[["time", "event"]], strata=None)
    y = DATA.band.astype(str) if is_classifier(model) else DATA[["y", "age"]] if "Task" in name else DATA.time
    return model.fit(X, y)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("X", [FRAME, FRAME[["noise", "value"]].to_numpy()], ids=["frame", "array"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_comes_back_to_the_bit(name, X, file):
    model = fitted(name, X)
    again = reloaded(model, file)
    assert type(again) is type(model) and repr(again) == repr(model) and str(again.summary()) == str(model.summary())
    assert vars(again).keys() == vars(model).keys()
    for method in filter(lambda one: hasattr(model, one), METHODS):
        assert_array_equal(getattr(again, method)(X), getattr(model, method)(X), strict=True)
    first = file.read_bytes()
    bc.save(again, file)
    assert file.read_bytes() == first

    scores = model.design(X) @ model.coef_.T + model.intercept_
    if is_classifier(model):
        assert_allclose(scores, model.decision_function(X), atol=1e-9)
    elif not getattr(model, "power", 0):
        assert_allclose(scores, model.predict(X), atol=1e-9)
    if hasattr(model, "to_sklearn"):
        found, expected = again.to_sklearn().predict(again.design(X)), model.predict(X)
        assert_array_equal(found, expected) if is_classifier(model) else assert_allclose(found, expected)


@pytest.mark.parametrize(
    "terms",
    [
        "area * value + C(band)",
        "s(age) + fuse(value) + monotone(band) + offset(log(years))",
        "bs(age, df=4):sex + cr(value, df=3)",
        "poly(age, 2) + center(noise) + scale(value) + cc(years, df=3)",
        "I(age**2 / 100) + np.sqrt(value) + I(sex == 'M') + C(age > 40)",
        "C(area, contr.helmert) + np.maximum(age - 40, 0)",
    ],
)
def test_formulas_come_back_to_the_bit(terms, file):
    problem = bc.Problem.from_formula(f"claims ~ {terms}", DATA, "poisson", bc.Penalty(l1=1), missing="mean")
    found = bc.cross_validate(problem, [0.1, 0.01], cv=2)
    new = DATA[:20].assign(value=DATA.value.mask(DATA.index == 3))
    for model in found, found.path, found.best:
        again = reloaded(model, file)
        assert_array_equal(again.predict(new), model.predict(new))
        assert str(again.summary()) == str(model.summary()) and repr(again) == repr(model)
    assert_array_equal([again.aic, again.gap], [model.aic, model.gap])
    assert again.info == model.info


def test_variants_and_their_means_come_back(file, tmp_path):
    to_bed = pytest.importorskip("bed_reader").to_bed
    rng = np.random.default_rng(0)
    counts = np.where(rng.random((40, 6)) < 0.1, np.nan, rng.integers(3, size=(40, 6)))
    names = dict(sid=list("uvwxyz"), allele_1=["A"] * 6, allele_2=["G"] * 6)
    to_bed(tmp_path / "all.bed", counts, names)
    to_bed(tmp_path / "few.bed", 2 - counts[:4, ::-1], dict(sid=list("zyxwvu"), allele_1=["G"] * 6, allele_2=["A"] * 6))
    model = bc.Ridge().fit(bc.read_plink(tmp_path / "all.bed"), rng.random(40))
    few = bc.read_plink(tmp_path / "few.bed")
    assert_array_equal(reloaded(model, file).predict(few), model.predict(few))
    assert_allclose(model.design(few), np.where(np.isnan(counts), np.nanmean(counts, axis=0), counts)[:4])


def test_parameters_come_back_and_fit_again(file):
    penalty = bc.Fused(0.01, fused=0.1, D=sp.eye_array(8), weights={"value": np.inf}, l2_matrix=np.eye(8))
    model = bc.Regressor(bc.Huber(0.5), penalty, reference={"sex": "M"}, categorical=("sex",)).fit(FRAME, DATA.y)
    assert_array_equal(clone(reloaded(model, file)).fit(FRAME, DATA.y).coef_, model.coef_)
    with pytest.warns(UserWarning, match="cv is saved as None"):
        assert reloaded(bc.LassoCV(cv=KFold(3)).fit(FRAME, DATA.y), file).cv is None


@pytest.mark.parametrize("name", EXPECTED)
def test_files_of_version_1_mean_the_same(name):
    expected = EXPECTED[name]
    method = getattr(bc.load(FOLDER / f"{name}.json"), expected["method"])
    assert_allclose(method(pd.DataFrame(expected["rows"])), expected["values"], rtol=1e-12)


def doubled(x):
    return 2 * x


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("doubled(age)", "doubled"),
        ("np.sinh(noise)", "np.sinh"),
        ("age.rank()", "rank"),
        ("hashed(sex, levels=3)", "hashed"),
        ("sex + offset(np.cumsum(years))", "np.cumsum"),
    ],
)
def test_other_transforms_are_refused_by_name_and_the_old_file_stays(term, name, file):
    file.write_text("old")
    with pytest.raises(ValueError, match=f"cannot hold .*{name}"):
        bc.save(bc.solve(bc.Problem.from_formula(f"y ~ {term}", DATA)), file)
    assert file.read_text() == "old" and os.listdir(file.parent) == [file.name]


def test_a_failure_while_writing_leaves_the_old_file(file, monkeypatch):
    def full(_):
        raise OSError("no space")

    file.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        bc.save(bc.Lasso().fit(FRAME, DATA.y), file)
    assert file.read_text() == "old" and os.listdir(file.parent) == [file.name]


def test_what_cannot_be_saved_says_so(file):
    with pytest.raises(NotFittedError):
        bc.save(bc.Lasso(), file)
    with pytest.raises(TypeError, match="not Penalty"):
        bc.save(bc.Penalty(), file)
    with pytest.raises(ValueError, match=r"loss cannot be saved.*PseudoHuber"):
        bc.save(bc.Regressor(PseudoHuber(), bc.Penalty(l2=1)).fit(FRAME, DATA.y), file)
    with pytest.raises(FileNotFoundError, match="folder"):
        bc.save(bc.Lasso().fit(FRAME, DATA.y), file / "inner.json")


@pytest.mark.parametrize(
    "code",
    [
        "__import__('os').mkdir(MARK)",
        "open(MARK, 'w')",
        "np.save(MARK, Q('age'))",
        "Q('age').to_csv(MARK)",
        "(lambda: 1)()",
        "[x for x in Q('age')]",
        "Q('age')[0]",
        "log.__class__",
        "scale(Q('age'), _state={})",
        "f'{1}'",
        "poly(Q('age'), 99999999)",
        "log(*Q('age'))",
        "np.log.reduce(Q('age'))",
        "1 << 9",
        "age",
        "-" * 1500 + "1",
        "(" * 900,
    ],
    ids=lambda code: code[:30],
)
def test_a_file_with_other_code_is_refused(code, file):
    mark = file.with_name("mark")
    document = json.loads((FOLDER / "result.json").read_text())
    document["model"]["features"]["offsets"][0]["code"] = code.replace("MARK", repr(str(mark)))
    file.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=r"offsets|deeply"):
        bc.load(file)
    assert not mark.exists()


@pytest.mark.parametrize("code", ["9 ** 9 ** 9 ** 9", "'a' * 99999999999", "[1] * 99999999999"])
def test_stored_arithmetic_cannot_grow_without_limit(code, file):
    document = json.loads((FOLDER / "result.json").read_text())
    document["model"]["features"]["offsets"][0]["code"] = code
    file.write_text(json.dumps(document))
    with pytest.raises((OverflowError, TypeError)):
        bc.load(file).predict(DATA)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a model"),
        (pickle.dumps({"format": "blockcd"}), "not a model.*pickle"),
        (b'{"name": "other"}', "not a model"),
        (b'{"format": "other", "by": "blockcd", "version": 1}', "not a model"),
        (b'{"format": "blockcd", "version": 2}', "needs a newer blockcd"),
        (b'{"format": "blockcd", "version": true}', "not a model"),
        (b'{"format": "blockcd", "version": 1}', "model must be an object"),
        (b'{"format": "blockcd", "version": 1, "model": {"kind": "os.system"}}', "model.kind is not one"),
        (b'{"format": "blockcd", "version": 1, "model": ' + b"[" * 10**6, "too deeply"),
        (b'{"format": "blockcd", "version": ' + b"9" * 10**5 + b"}", "damaged"),
        (b'{"format": "blockcd", "\xff\xfe": 1}', "damaged"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_foreign_files_are_refused(content, message, file):
    file.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        bc.load(file)


def test_a_huge_file_is_refused_unread(file):
    with file.open("wb") as opened:
        opened.truncate(saving.LARGEST_FILE + 1)
    with pytest.raises(ValueError, match="too large"):
        bc.load(file)
    with pytest.raises(ValueError, match="not a file"):
        bc.load(file.parent)


def test_every_truncation_is_refused(file):
    content = (FOLDER / "path.json").read_bytes()
    for end in range(0, len(content), 7):
        file.write_bytes(content[:end])
        with pytest.raises(ValueError, match="truncated"):
            bc.load(file)


def places_in(data, path=()):
    yield path
    if isinstance(data, dict | list):
        for key in list(data) if isinstance(data, dict) else range(min(len(data), 2)):
            yield from places_in(data[key], (*path, key))


ODD = None, True, -1, 0, 7, 10**12, 10**400, 0.5, 1e308, "nan", "", "x", [], [[]], [0], ["a"], {}, {"kind": "tuple"}


@pytest.mark.parametrize("name", EXPECTED)
def test_a_damaged_file_is_refused_or_else_is_a_model(name, file):
    """A wrong parameter or label may show only in a prediction, and must then be an error about a value or a type."""
    rng = np.random.default_rng(0)
    whole = json.loads((FOLDER / f"{name}.json").read_text())
    rows = pd.DataFrame(EXPECTED[name]["rows"])
    n_refused = 0
    places = list(places_in(whole))[1:]
    for *parents, key in places * 4:
        document = inner = deepcopy(whole)
        for parent in parents:
            inner = inner[parent]
        if (choice := rng.integers(-2, len(ODD))) < 0:
            del inner[key]
        else:
            inner[key] = ODD[choice]
        file.write_text(json.dumps(document))
        try:
            model = bc.load(file)
        except ValueError as error:
            assert str(file) in str(error)
            n_refused += 1
            continue
        with warnings.catch_warnings(action="ignore"):
            try:
                assert len(rows) in np.shape(getattr(model, EXPECTED[name]["method"])(rows))
            except (ValueError, TypeError):
                continue
    assert n_refused > len(places)
