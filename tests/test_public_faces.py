"""What users see in help, reprs and errors names nothing private."""

import pydoc

import numpy as np
import pytest
import scipy.sparse as sp

import blockcd as bc


@pytest.fixture
def genotypes(tmp_path):
    (tmp_path / "tiny.bed").write_bytes(bytes([0x6C, 0x1B, 1, 0b01_11_00]))
    (tmp_path / "tiny.bim").write_text("1 rs1 0 1000 A G")
    (tmp_path / "tiny.fam").write_text("f a 0 0 2 1\nf b 0 0 1 2\nf c 0 0 1 1")
    return bc.read_plink(tmp_path / "tiny")


def test_genotypes_list_only_their_public_names(genotypes):
    public = {name for name in dir(bc.Genotypes) if not name.startswith("_")}
    assert public == {
        "align",
        "alleles",
        "distributed",
        "filter",
        "frequencies",
        "missing_rates",
        "phenotypes",
        "toarray",
    }
    assert {"shape", "samples"} <= set(dir(genotypes)) and "rmatvec" not in dir(genotypes)
    page = pydoc.plain(pydoc.render_doc(bc.Genotypes))
    assert "toarray(" in page and "rmatvec" not in page


def test_a_stack_names_its_parts_by_their_storage(genotypes):
    stack = bc.hstack([np.ones((3, 2)), sp.eye_array(3), genotypes])
    assert repr(stack) == "hstack(3 rows; columns: 2 dense, 3 sparse, 1 genotypes)"


@pytest.mark.parametrize("function", [bc.solve, bc.solve_path, bc.cross_validate, bc.stability_selection])
def test_a_stack_in_place_of_a_problem_is_named_as_it_was_made(function):
    with pytest.raises(TypeError, match="not hstack"):
        function(bc.hstack([np.ones((3, 2)), sp.eye_array(3)]))
