"""The .fam and .bim files as PLINK, R and pandas write them, against the values that they were made from."""

import csv
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from plink_files import write_bed, write_plink

import blockcd as bc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CALLS = np.array([[2.0, 0], [1, 1], [0, 2]])  # a fourth person would fit in the same bytes
FAM = ["f a 0 0 1 1.5", "f b 0 0 2 2", "f c 0 0 1 -9"]
BIM = ["1 rs1 0 100000 A G", "2 rs2 0 20 C T"]


def assert_clean(X, samples="abc", variants=("rs1", "rs2")):
    assert (list(X.samples), tuple(X.variants)) == (list(samples), variants)
    assert (list(X.chromosomes), X.positions.tolist()) == (["1", "2"], [100_000, 20])
    assert X.alleles.tolist() == [["A", "G"], ["C", "T"]]
    np.testing.assert_array_equal(X.phenotypes, [1.5, 2, np.nan])
    np.testing.assert_array_equal(X.toarray(), CALLS)


READ_BY_PLINK = {
    "header": {"fam": ["#FID IID PAT MAT SEX PHENO", *FAM]},
    "comments": {"fam": ["# made by hand", "## FID", *FAM], "bim": ["# one two three four five six", *BIM]},
    "later comments": {"fam": [FAM[0], "# a note", *FAM[1:]], "bim": [BIM[0], "# another", BIM[1]]},
    "named columns": {"fam": ["#IID SEX height", "a 1 1.5", "b 2 2", "c 1 NA"]},
    "more columns": {"fam": [line + " 7" for line in FAM], "bim": [line + " x" for line in BIM]},
    "five columns": {"bim": ["1 rs1 100000 A G", "2 rs2 20 C T"]},
    "five between tabs": {"bim": ["1\trs1\t100000\tA\tG\t", "2\trs2\t20\tC\tT\t"]},
    "pvar": {"bim": ["##source=x", "#CHROM\tPOS\tID\tREF\tALT", "1\t100000\trs1\tG\tA", "2\t20\trs2\tT\tC"]},
    "other titles": {"bim": ["#CHR SNP CM BP A1 A2", *BIM]},
    "spaces and tabs": {
        "fam": [line.replace(" ", "\t", 4) for line in FAM],
        "bim": [b.replace(" ", "\t", 4) for b in BIM],
    },
    "final spaces": {"fam": [line + " " for line in ["#FID IID PAT MAT SEX PHENO", *FAM]]},
    "aligned": {"fam": ["\t" + line.replace(" ", "\t\t") for line in FAM]},
}
WRITTEN_BY_R = {
    "quotes": {"fam": ['"f" "a" 0 0 1 1.5', '"f" "b" 0 0 2 2', '"f" "c" 0 0 1 NA']},
    "exponents": {"bim": ['1 "rs1" 0 1e+05 "A" "G"', '2 "rs2" 0 20 "C" "T"']},
    "defaults": {
        "fam": ['"V1" "V2" "V3" "V4" "V5" "V6"', *(f'"{i}" {line}' for i, line in enumerate(FAM, 1))],
        "bim": ['"V1" "V2" "V3" "V4" "V5" "V6"', *(f'"{i}" {line}' for i, line in enumerate(BIM, 1))],
    },
    "titles": {
        "fam": ["family.ID sample.ID paternal.ID maternal.ID sex affection", *FAM],
        "bim": ["chromosome marker.ID genetic.dist physical.pos allele1 allele2", *BIM],
    },
}


@pytest.mark.parametrize("case", READ_BY_PLINK | WRITTEN_BY_R)
def test_spellings(case, tmp_path):
    files = {"fam": FAM, "bim": BIM} | (READ_BY_PLINK | WRITTEN_BY_R)[case]
    assert_clean(write_plink(tmp_path / "a", CALLS, **files))


@pytest.mark.parametrize("case", READ_BY_PLINK)
def test_plink_reads_the_same(case, tmp_path):
    programs = [name for name in ("plink2", "plink1.9") if shutil.which(name)]
    if len(programs) < 2:
        pytest.skip("it needs plink2 and plink1.9")
    write_plink(tmp_path / "a", CALLS, **{"fam": FAM, "bim": BIM} | READ_BY_PLINK[case])
    options = ["--bfile", "a", "--make-bed", "--keep-allele-order", "--out", "b", "--memory", "700", "--threads", "1"]
    assert any(subprocess.run([name, *options], cwd=tmp_path, capture_output=True).returncode == 0 for name in programs)
    assert_clean(bc.read_plink(tmp_path / "b"))


@pytest.mark.parametrize("separator", [" ", "\t"])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL])
@pytest.mark.parametrize("header", [False, True, "titles"])
@pytest.mark.parametrize("index", [False, True])
def test_what_pandas_writes(index, header, quoting, separator, tmp_path):
    fam = pd.DataFrame([["f", "a 1", 0, 0, 1, 1.5], ["f", "b", 0, 0, 2, 2], ["f", "c", 0, 0, 1, np.nan]])
    bim = pd.DataFrame([[1.0, "rs 1", 0, 1e5, "A", "G"], [2.0, "rs2", 0, 20, "C", "T"]])
    if header == "titles":
        fam.columns = ["FID", "IID", "father", "mother", "sex", "trait"]
        bim.columns = ["chrom", "snp", "cm", "pos", "a1", "a2"]
    write_bed(tmp_path / "a", CALLS)
    for suffix, frame in ("fam", fam), ("bim", bim):
        frame.to_csv(tmp_path / f"a.{suffix}", sep=separator, quoting=quoting, header=bool(header), index=index)
    assert_clean(bc.read_plink(tmp_path / "a"), ["a 1", "b", "c"], ("rs 1", "rs2"))


def test_a_space_in_a_name_among_five_columns(tmp_path):
    bim = ["1\trs 1\t100000\tA\tG", "2\trs2\t20\tC\tT"]
    assert_clean(write_plink(tmp_path / "a", CALLS, bim, FAM), variants=("rs 1", "rs2"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encodings(encoding, tmp_path):
    write_bed(tmp_path / "a", CALLS)
    for suffix, lines in ("fam", FAM), ("bim", BIM):
        (tmp_path / f"a.{suffix}").write_text("\n".join(lines), encoding)
    assert_clean(bc.read_plink(tmp_path / "a"))


@pytest.mark.parametrize(
    "written, meant",
    [("7.0 8.0 9.0", "7 8 9"), ("99999 1e+05 007", "99999 100000 007"), ("1.0 1.1 1", "1.0 1.1 1")],
)
def test_identifiers_that_became_floats(written, meant, tmp_path):
    fam = [f"f {name} 0 0 1 1" for name in written.split()]
    assert list(write_plink(tmp_path / "a", CALLS, BIM, fam).samples) == meant.split()


def test_several_phenotypes_are_not_row_names(tmp_path):
    fam = ["1 a 0 0 1 1.5 4", "2 b 0 0 2 2 5", "3 c 0 0 1 NA 6"]
    assert_clean(write_plink(tmp_path / "a", CALLS, BIM, fam))


@pytest.mark.parametrize("position", ["NA", "20.5", "1,000", "2e99", "inf", "x"])
def test_an_unreadable_position_is_named(position, tmp_path):
    with pytest.raises(ValueError, match=rf"a\.bim, line 3, has the position '{position}'"):
        write_plink(tmp_path / "a", CALLS, ["# note", BIM[0], f"2 rs2 0 {position} C T"], FAM)


def test_lines_that_cannot_be_judged(tmp_path):
    with pytest.raises(ValueError, match=r"a\.bim, line 2, has 5 fields, and needs 6"):
        write_plink(tmp_path / "a", CALLS, [BIM[0], "2 rs2 20 C T"], FAM)
    with pytest.raises(ValueError, match=r"a\.fam, line 1, looks like a header"):
        write_plink(tmp_path / "a", CALLS, BIM, ["Familie Person Vater Mutter Geschlecht Wert", *FAM])
    with pytest.raises(ValueError, match=r"a\.fam, line 1, names no sample"):
        write_plink(tmp_path / "a", CALLS, BIM, ["Cohort\t\t\t\t\t", *(line.replace(" ", "\t") for line in FAM)])
    with pytest.warns(UserWarning, match=r"a\.fam, line 1, looks like a sample"):
        assert_clean(write_plink(tmp_path / "a", CALLS, BIM, ["#f z 0 0 1 -9", *FAM]))
    with pytest.warns(UserWarning, match="'a' is '1,5', which is not a number"):
        assert np.isnan(write_plink(tmp_path / "a", CALLS, BIM, ["f a 0 0 1 1,5", *FAM[1:]]).phenotypes[0])
