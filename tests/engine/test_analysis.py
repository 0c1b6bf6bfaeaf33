"""`tl.de`, a cell type of `tl.pseudobulk_de`, and the command line are one analysis."""

import ast
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc
from combatcor._engine.methods import METHODS
from combatcor.cli import main

from helpers import close, round_trip

pytestmark = pytest.mark.filterwarnings("ignore:.*(the model lacks it|anti-conservative)")
KEYS = {"sample_key": "sample", "cell_type_key": "cell_type"}


@pytest.fixture(scope="module")
def cells():
    adata = cc.datasets.simulate_cells(n_cell_types=2, n_cells=60, cell_range=4, n_genes=120, paired=True)
    number = adata.obs["sample"].cat.codes.to_numpy()
    adata.obs["sex"] = np.where(adata.obs["donor"].cat.codes % 2, "M", "F")
    adata.obs["dose"], adata.obs["lane"], adata.obs["age"] = (
        np.array(list("xyz"))[number % 3],
        number // 2 % 2,
        number**0.5,
    )
    adata.var["gene_name"] = adata.var_names.str.upper()
    return adata


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ({"batch_key": "batch"}, "--batch batch"),
        ({"batch_key": ["batch", "lane"], "equal_var": True}, "--batch batch --batch lane --equal-var"),
        ({"groupby": "dose", "pairwise": True, "min_count": 30}, "--groupby dose --pairwise --min-count 30"),
        ({"groupby": "dose", "joint": True, "moderate": False}, "--groupby dose --joint --no-moderate"),
        ({"groupby": "dose", "reference": "z", "groups": ["x"]}, "--groupby dose --reference z --groups x"),
        ({"interaction": "sex", "subject_key": "donor"}, "--interaction sex --subject donor"),
        ({"batch_key": "batch", "method": "combat_cor"}, "--batch batch --method combat_cor"),
        (
            {"subject_key": "donor", "method": "pb_t", "weights": "n_cells"},
            "--subject donor --method pb_t --weights n_cells",
        ),
        (
            {"batch_key": "batch", "covariates": "~ np.sqrt(age) + sex"},
            "--batch batch --covariates ~batch+np.sqrt(age) --covariates sex",
        ),
        (
            {"groupby": None, "covariates": ["dose"], "contrast": {"dose[T.z]": 1, "dose[T.y]": -1}},
            "--covariates dose --contrast dose[T.z]=1 dose[T.y]=-1",
        ),
    ],
)
def test_three_ways_give_one_table(cells, options, flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = flags.split() + ["--groupby", "group"] * ("groupby" not in options)
    options = {"groupby": "group", **options}
    tested = cc.tl.pseudobulk_de(cells, **KEYS, **options, copy=True)
    bulk = cc.get.pseudobulk(tested)
    one = bulk[bulk.obs["cell_type"] == "type2"].copy()
    cc.tl.de(one, **options)
    close(one.layers["de_adjusted"], one.layers["pseudobulk_de_adjusted"])

    one.to_df().T.assign(gene_name=one.var["gene_name"]).to_csv("x.csv")
    one.obs.to_csv("s.csv")
    assert main(["run", "x.csv", "--samples", "s.csv", *flags, "--out", "o", "--no-report", "--adjusted-table"]) == 0
    close(pd.read_table("o/adjusted.tsv", index_col=0).T, one.layers["de_adjusted"])
    expected = cc.get.de_table(one, "de")
    labels, numbers = list(expected.select_dtypes(exclude="number")), list(expected.select_dtypes("number"))
    assert "symbol" in labels
    for found in (cc.get.de_table(tested, cell_type="type2"), pd.read_table("o/results.tsv")):
        assert found[labels].astype(str).to_numpy().tolist() == expected[labels].astype(str).to_numpy().tolist()
        shared = [name for name in numbers if name != "pvals_adj_global" or "cell_type" not in found]  # over all types
        close(found[shared], expected[shared])


def test_cells_in_raw_masked_and_keyed_by_two_columns(cells, tmp_path):
    adata, keep = cells.copy(), (cells.obs["batch"] != "batch2").to_numpy()
    adata.raw = adata.copy()
    adata.X = (adata.X / 7).log1p()
    with pytest.raises(ValueError, match=r"normalised.*use_raw=True"):
        cc.tl.pseudobulk_de(adata, "group", **KEYS)
    cc.tl.pseudobulk_de(
        adata, "group", sample_key=["donor", "group"], cell_type_key="cell_type", use_raw=True, mask_obs=keep
    )
    expected = cc.get.de_table(cc.tl.pseudobulk_de(cells[keep].copy(), "group", **KEYS, copy=True))
    for kind in ("h5ad", "zarr"):
        loaded = round_trip(adata, tmp_path, kind)
        close(cc.get.de_table(loaded)["pvals"], expected["pvals"])
        close(cc.get.pseudobulk(loaded).X, cc.get.pseudobulk(adata).X)


def test_an_empty_sample_is_left_out_and_listed(cells):
    adata = ad.AnnData(cells.X.toarray(), cells.obs, cells.var)
    empty = ((adata.obs["sample"] == "sample03") & (adata.obs["cell_type"] == "type1")).to_numpy()
    adata.X[empty] = 0
    cc.tl.pseudobulk_de(adata, "group", **KEYS)
    assert ["sample03", "type1", empty.sum(), "no counts"] in adata.uns["pseudobulk_de"]["left_out"].to_numpy().tolist()
    without = cc.tl.pseudobulk_de(adata[~empty].copy(), "group", **KEYS, copy=True)
    pd.testing.assert_frame_equal(cc.get.de_table(adata), cc.get.de_table(without))


def test_a_cell_type_without_the_baseline_keeps_the_meaning_of_the_comparisons(cells):
    adata = cells[~((cells.obs["cell_type"] == "type2") & (cells.obs["dose"] == "x"))].copy()
    with pytest.warns(cc.AnalysisWarning, match="'x' of 'dose' in 'type2'"):
        tested = cc.tl.pseudobulk_de(adata, "dose", pairwise=True, **KEYS, copy=True)
    found = cc.get.de_table(tested, cell_type="type2")
    assert set(zip(found["group"], found["reference"], strict=True)) == {("z", "y")}
    for options in ({"groupby": "dose"}, {"covariates": "dose", "contrast": {"dose[T.z]": 1}}):
        with pytest.warns(cc.AnalysisWarning, match="Skipped 1 of 2"):
            cc.tl.pseudobulk_de(adata, **options, **KEYS)


def test_only_a_problem_with_the_data_skips_a_cell_type(cells, monkeypatch):
    def broken(*_):
        raise ValueError("numpy.dtype size changed")

    monkeypatch.setattr("combatcor._engine.testing.run_test", broken)
    with pytest.raises(ValueError, match=r"^numpy\.dtype size changed"):
        cc.tl.pseudobulk_de(cells, "group", **KEYS, copy=True)


def test_no_code_compares_a_method_with_a_name():
    names = set(METHODS) - {"combat_cor"}  # that is also the name of a function and of its record
    files = list(Path(cc.__file__).parent.rglob("*.py"))
    for path in files:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Compare | ast.Match):
                constants = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
                assert not constants & names, f"{path}:{node.lineno}"
    assert len(files) > 50


def test_cells_with_the_text_columns_of_a_newer_pandas(cells, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = cells.copy()
    adata.var_names, adata.var["gene_name"] = adata.var_names.astype("string"), adata.var["gene_name"].astype("string")
    adata.obs["a/b"] = adata.obs["dose"].astype("string")
    result = cc.tl.pseudobulk_de(adata, "group", **KEYS, copy=True).uns["pseudobulk_de"]
    loaded = round_trip(ad.AnnData(uns={"pseudobulk_de": result}), tmp_path, "h5ad")
    assert cc.get.pseudobulk(loaded).var["gene_name"].tolist() == cells.var["gene_name"].tolist()

    del adata.obs["a/b"]
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad("cells.h5ad")
        cc.pp.pseudobulk(adata, "sample").write_h5ad("bulk.h5ad")
    for command in ("cells.h5ad --sample-key sample", "bulk.h5ad"):
        assert main(["run", *command.split(), "--groupby", "group", "--no-report", "--force", "--out", "o"]) == 0
        assert cc.get.de_table(ad.read_h5ad("o/adjusted.h5ad"))["symbol"].str.isupper().all()


def without_dose_x_in_type2(cells):
    return cells[~((cells.obs["cell_type"] == "type2") & (cells.obs["dose"] == "x"))].copy()


def test_weights_by_position_never_shift(cells):
    bulk = cc.pp.pseudobulk(cells, "sample")
    with pytest.raises(ValueError, match="wrong shape"):
        cc.tl.de(bulk, covariates=["dose", "sex"], contrast=[0, 1, 0], mask_obs=bulk.obs["sex"] == "F")
    adata = cells[~((cells.obs["cell_type"] == "type2") & (cells.obs["dose"] == "z"))].copy()
    with pytest.warns(cc.AnalysisWarning, match="Skipped 1 of 2"):
        cc.tl.pseudobulk_de(adata, covariates="dose", contrast=[0, 1], **KEYS)


@pytest.mark.parametrize("options", [{"groupby": "dose"}, {"contrast": {"dose[T.2]": 1}}])
def test_numbers_made_a_factor_keep_their_baseline(cells, options):
    adata = without_dose_x_in_type2(cells)
    adata.obs["dose"] = adata.obs["dose"].map({"x": 0, "y": 1, "z": 2}).astype(int)
    with pytest.warns(cc.AnalysisWarning, match="Skipped 1 of 2"):
        cc.tl.pseudobulk_de(adata, covariates="~ C(dose)", **options, **KEYS)


def test_effects_that_differ_in_meaning_between_cell_types_say_so(cells):
    adata = cells[~((cells.obs["cell_type"] == "type2") & (cells.obs["sex"] == "F"))].copy()
    with pytest.warns(cc.AnalysisWarning, match="in 'F' only"):
        cc.tl.pseudobulk_de(adata, "group", covariates="~ group * sex", **KEYS)
    assert cc.get.de_table(adata).groupby("cell_type", observed=True)["within"].first().tolist() == ["F", "M"]
    with pytest.warns(cc.AnalysisWarning, match="rescales 'age' within each cell type"):
        cc.tl.pseudobulk_de(adata, "age", covariates="~ scale(age)", **KEYS)
