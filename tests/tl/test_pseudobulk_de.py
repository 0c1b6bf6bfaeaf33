import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import combatcor as cc

from helpers import close, ignoring, refused, round_trip

# Most of these tests leave the donors of the paired cells out of the model.
pytestmark = pytest.mark.filterwarnings("ignore:.*share their 'donor'")


@pytest.fixture(scope="module")
def cells():
    return cc.datasets.simulate_cells(n_cell_types=2, n_cells=60, cell_range=4, n_genes=150, paired=True)


def de(adata, groupby="group", **options):
    return cc.tl.pseudobulk_de(
        adata, groupby, copy=True, **{"sample_key": "sample", "cell_type_key": "cell_type", **options}
    )


def calibrated(bulk, batch_key="batch"):
    cc.tl.de(bulk, "group", batch_key=batch_key, min_count=0)  # it has been filtered


def plain(bulk):
    cc.pp.voom(bulk, "group")
    cc.tl.gls_de(bulk, "group", method="one_step", key=None, layer="voom", weights="voom_weights", moderate=True)


def paired(bulk, test="t"):
    cc.pp.log_cpm(bulk)
    cc.tl.pb_test(bulk, "group", layer="logcpm", covariates="batch", subject_key="donor", test=test, key_added="gls_de")


def two_step(correct, method):
    def steps(bulk):
        cc.pp.log_cpm(bulk)
        correct(bulk, "batch", covariates="group", layer="logcpm", reference={"group": "treated"})
        cc.tl.gls_de(bulk, "group", method=method)

    return {"batch_key": "batch", "method": method, "reference": "treated"}, method, steps


@pytest.mark.parametrize(
    ("options", "method", "steps"),
    [
        ({"batch_key": "batch"}, "calibrated", calibrated),
        ({"batch_key": "batch", "covariates": "~ 1"}, "calibrated", calibrated),
        ({"method": "one_step"}, "one_step", plain),
        ({}, "calibrated", lambda bulk: calibrated(bulk, None)),
        ({"batch_key": "batch", "subject_key": "donor", "method": "pb_t"}, "pb_t", paired),
        (
            {"batch_key": "batch", "subject_key": "donor", "method": "pb_wilcoxon"},
            "pb_wilcoxon",
            lambda bulk: paired(bulk, "wilcoxon"),
        ),
        two_step(cc.pp.combat_cor, "combat_cor"),
        two_step(cc.pp.combat_cor, "naive"),
        two_step(cc.pp.remove_batch_effect, "nygaard"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*anti-conservative")
def test_gives_what_the_public_steps_give(cells, options, method, steps):
    result = de(cells, **options)
    assert result.uns["pseudobulk_de"]["params"]["method"] == method
    table = cc.get.de_table(result, "pseudobulk_de")
    bulk = cc.pp.pseudobulk(cells, "sample", cell_type_key="cell_type")
    for cell_type in ("type1", "type2"):
        part = bulk[bulk.obs["cell_type"] == cell_type].copy()
        cc.pp.filter_by_expr(part, "group")
        steps(part)
        expected, found = cc.get.de_table(part), table[table["cell_type"] == cell_type]
        assert found[["group", "names"]].to_numpy().tolist() == expected[["group", "names"]].to_numpy().tolist()
        numbers = expected.select_dtypes("number").filter(regex="^(?!pvals_adj_global)")  # that is over all types
        close(found[numbers.columns], numbers, 1e-10)


def test_finds_the_simulated_truth_at_its_error_rate():
    adata = cc.datasets.simulate_cells(n_cell_types=1, n_genes=4000)
    adata.obs["batch"] = adata.obs["batch"].cat.codes  # numbered batches are labels too
    table = cc.get.de_table(de(adata, batch_key="batch", cell_type_key=None), "pseudobulk_de")
    assert "cell_type" not in table
    table = table.join(adata.var, on="names")
    assert 0.035 < np.mean(table["pvals"][~table["is_de"]] < 0.05) < 0.06
    assert (table["logfoldchanges"] / table["effect"])[table["is_de"]].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_cell_types_that_cannot_be_tested_are_skipped(cells, kind, tmp_path):
    adata, obs = cells.copy(), cells.obs
    second, control = obs["cell_type"] == "type2", obs["group"] == "control"
    labels = {
        "lone": second & obs["sample"].isin(["sample06", "sample13"]),
        "confounded/batch": second & ((obs["batch"] == "batch1") & control | (obs["batch"] == "batch3") & ~control),
        "one batch": second & (obs["batch"] == "batch2"),
        "rare": np.arange(adata.n_obs) < 3,
    }
    adata.obs["cell_type"] = np.select(list(labels.values()), list(labels), "type1")
    with pytest.warns(UserWarning, match="Skipped 3 of 5 cell types"):
        result = de(adata, batch_key="batch")
    loaded = round_trip(result, tmp_path, kind)
    entry = loaded.uns["pseudobulk_de"]
    reasons = entry["skipped"].set_index("cell_type")["reason"]
    assert "confounded with" in reasons["confounded/batch"]
    assert "no replicates" in reasons["lone"]
    assert "No sample has 10 cells" in reasons["rare"]
    assert entry["cell_types"].to_numpy().tolist() == [["one batch", "calibrated", 6], ["type1", "calibrated", 18]]
    table = cc.get.de_table(loaded, "pseudobulk_de")
    pd.testing.assert_frame_equal(table, cc.get.de_table(result, "pseudobulk_de"))
    for cell_type, ours in table.groupby("cell_type", observed=True):
        theirs = sc.get.rank_genes_groups_df(loaded, f"{cell_type} | treated", key="pseudobulk_de")
        assert theirs["names"].is_unique
        assert theirs.dropna().set_index("names")["pvals"].to_dict() == ours.set_index("names")["pvals"].to_dict()


def test_a_continuous_variable_and_warnings_that_name_the_cell_type(cells, tmp_path):
    adata = cells.copy()
    adata.obs["age"] = adata.obs["sample"].cat.codes % 7 + 0.5
    with pytest.warns(UserWarning, match=r"'type\d': ComBat.Cor is anti-conservative"):
        result = de(adata, "age", batch_key="batch", method="combat_cor")
    assert set(cc.get.de_table(round_trip(result, tmp_path, "h5ad"), "pseudobulk_de")["group"]) == {"age"}


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"sample_key": "donor"}, "'group'.*varies within the samples 'donor01'"),
        ({"weights": "depth"}, "'depth'.*varies within"),
        ({"covariates": "gaps"}, "'gaps'.*missing.*sample01"),
        ({"batch_key": "batc"}, "from 'batch'"),
        ({"reference": "ctrl"}, "from 'control'"),
        ({"subject_key": "donor", "batch_key": "batch", "method": "calibrated"}, "ignore the subjects"),
        ({"method": "combat_cor"}, "needs `batch_key`"),
        ({"method": "pb"}, "from 'pb_t'"),
        ({"batch_key": "group"}, "The sums cannot be tested.*confounded"),
        ({"batch_key": "group", "cell_type_key": "cell_type"}, "No cell type can be tested.*confounded"),
    ],
)
def test_bad_requests(cells, options, match):
    adata = cells.copy()
    adata.obs["depth"] = np.arange(adata.n_obs) + 1.0
    adata.obs["gaps"] = adata.obs["batch"].where(adata.obs["sample"] != "sample01")
    with refused(adata, match), ignoring("Skipped"):
        cc.tl.pseudobulk_de(adata, "group", **{"sample_key": "sample", **options})


def test_terms_are_neither_doubled_nor_overwritten(cells):
    adata = cells.copy()
    adata.obs = adata.obs.assign(age=20.5 + adata.obs["sample"].cat.codes.astype(int) % 7, sex="F")
    adata.obs = adata.obs.assign(n_cells=np.log(adata.obs["age"]))
    results = [
        de(adata, "age", batch_key="batch", covariates="~ np.log(age)"),
        de(adata, "n_cells", batch_key="batch", covariates=["batch", "sex"]),
    ]
    close(*(cc.get.de_table(result, "pseudobulk_de")["logfoldchanges"] for result in results), 1e-6)
    assert set(cc.get.de_table(de(adata, covariates="~ group * age"))["within"]) == {"mean age"}
