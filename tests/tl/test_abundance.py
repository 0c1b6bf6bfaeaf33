"""``tl.abundance``: what counts as a change, and that cells and their table give one result."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import combatcor as cc

from helpers import assert_same, cell_table, cells_of, close, counts, ignoring, refused, round_trip

MODEL = {"reference": "control", "batch_key": "batch"}
OF_CELLS = {"sample_key": "sample", "cell_type_key": "type"}
NUMBERS = ["logfoldchanges", "se", "pvals", "ci_low", "ci_high", "mean_group", "mean_reference"]


def abundance(adata, groupby="status", **options):
    cc.tl.abundance(adata, groupby, **options)
    return cc.get.de_table(adata, "abundance").set_index("names").sort_index(kind="stable")


def test_the_others_have_not_changed_when_the_largest_type_grows():
    table = cell_table(effects=(3,))
    found = abundance(table, **MODEL)
    assert found.index[found["pvals_adj"] < 0.05].tolist() == ["type 0"]
    assert found["ci_low"]["type 0"] < 3 < found["ci_high"]["type 0"] < found["ci_low"]["type 0"] + 1
    shares = table.to_df().div(table.X.sum(axis=1), axis=0).groupby(table.obs["status"], observed=True).mean()
    close(found[["mean_group", "mean_reference"]].T, shares.loc[["treated", "control"], found.index])
    assert (found["mean_group"] < found["mean_reference"]).sum() == 11


def test_cells_in_any_order_give_their_tables_result():
    table = cell_table()
    expected, cells = abundance(table, covariates="age", **MODEL), cells_of(table)
    close(abundance(cells, covariates="age", **MODEL, **OF_CELLS)[NUMBERS], expected[NUMBERS], 1e-6)
    assert_same(cc.get.pseudobulk(cells)[table.obs_names, table.var_names].X.toarray(), table.X)
    turned = ad.AnnData(sparse.csc_matrix(table.X[::-1, ::-1], dtype="f4"), table.obs[::-1], table.var[::-1])
    close(abundance(turned, covariates="age", **MODEL)[NUMBERS], expected[NUMBERS], 1e-6)
    assert not table.layers.keys() - {None}


def test_of_backed_cells_only_obs_is_read(tmp_path):
    cells = cells_of(cell_table(4))
    ad.AnnData(sparse.csr_matrix((cells.n_obs, 3)), obs=cells.obs).write_h5ad(tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    expected = abundance(cells, **MODEL, **OF_CELLS)
    backed.file.close()
    (tmp_path / "cells.h5ad").unlink()
    cc.tl.abundance(backed, "status", **MODEL, **OF_CELLS)
    close(backed.uns["abundance"]["table"].set_index("names").sort_index()[NUMBERS], expected[NUMBERS])


def test_three_types_and_types_that_samples_lack():
    assert abundance(cell_table(3, effects=(0, -2)), **MODEL).query("pvals_adj < 0.05").index.tolist() == ["type 1"]
    table, treated = cell_table(), cell_table().obs["status"] == "treated"
    table.X[treated, 1], table.X[:, 2], table.X[1:, 3], table.X[table.obs["batch"] == "b1", 4:7] = 0, 0, 0, 0
    with pytest.warns(cc.AnalysisWarning, match="No sample has a cell of 'type 2'"):
        found = abundance(table, **MODEL)
    assert found.index[found["pvals_adj"] < 0.05].tolist() == ["type 0", "type 1"]
    assert found.loc["type 1", ["ci_low", "mean_group"]].tolist() == [-np.inf, 0]
    assert found["pvals"].count() == len(found) == 11


@pytest.mark.parametrize("n_types", [3, 4])
def test_the_most_precise_of_a_few_types_can_change(n_types):
    """It must not be taken for the bulk, nor pull the bulk its way."""
    rng, obs = np.random.default_rng(0), pd.DataFrame({"group": list("A" * 9 + "B" * 12)}).rename(index=str)
    effects = np.outer(obs["group"] == "B", np.eye(n_types)[0] * 1.5)
    logs = (
        np.log2([5000, 80, 50, 60][:n_types])
        + effects
        + rng.normal(size=effects.shape) * [0.1, 0.4, 0.5, 0.4][:n_types]
    )
    found = abundance(ad.AnnData(rng.poisson(2**logs), obs=obs), "group")
    assert found.index[found["pvals_adj"] < 0.05].tolist() == ["0"]
    close(found["logfoldchanges"], effects[-1], 0, atol=0.3)


def test_named_contrasts_are_the_comparisons_that_they_spell():
    table = cell_table()
    plain = abundance(table, "dose", reference="d7", groups="d21", covariates="status", batch_key="batch")
    sums = {"late": "d21 - d7", "both": "(d14 + d21)/2 - d7"}
    named = abundance(table, "dose", contrast=sums, covariates="status", batch_key="batch")
    close(named.query("group == 'late'")[NUMBERS], plain[NUMBERS], 1e-6)
    close(named["pvals_adj_global"], stats.false_discovery_control(named["pvals"]))


@pytest.mark.parametrize("subjects", [None, "donor", ["donor", "day"]])
def test_a_joint_test_has_the_centres_variance_too(subjects):
    """Without it, the F of one row would be about half as large again as the square of its t."""
    table = cell_table(4, effects=(0,))
    table.obs["donor"], table.obs["day"] = np.arange(48) // 3, np.arange(48) % 5
    table.X = np.random.default_rng(1).poisson(50 * table.X * np.linspace(1, 2, 64).reshape(16, 4).repeat(3, 0))
    with ignoring("bulk|are alike"):
        one, joint = (abundance(table, subject_key=subjects, joint=joint, **MODEL) for joint in (False, True))
    close(joint["scores"].max(), one["scores"].abs().max() ** 2, 0.05)  # near zero, the mixed model's two differ


def test_in_a_joint_test_too_a_rare_type_carries_little_of_the_centre():
    table = cell_table(5, effects=(0, -1))
    table.X = np.random.default_rng(0).poisson((table.X + 20) * [9, 9, 9, 0.03, 0.03])
    one, joint = (abundance(table, joint=joint, **MODEL) for joint in (False, True))
    close(joint["scores"], one["scores"] ** 2, 1e-6)


def test_the_error_rate_holds_among_few_types_of_unlike_precision():
    """The one precise type is nearly the centre, so only the centre's variance keeps it from being called."""
    rng, obs, alarms = np.random.default_rng(0), pd.DataFrame({"group": list("AAAAAAABBBBB")}).rename(index=str), []
    for _ in range(40):
        logs = np.log([3000, 300, 200, 100]) + rng.normal(size=(12, 4)) * [0.05, 0.1, 0.5, 0.7]
        with ignoring("bulk"):
            alarms += (abundance(ad.AnnData(rng.poisson(np.exp(logs)), obs=obs), "group")["pvals"] < 0.05).tolist()
    assert np.mean(alarms) <= 0.06


def test_a_small_panel_of_genes_gets_the_same_test():
    table = cell_table()
    cc.tl.de(table, "status", values="counts", min_count=0, **MODEL)
    genes = cc.get.de_table(table, "de").set_index("names").sort_index()
    close(abundance(table, **MODEL)[NUMBERS[:5]], genes[NUMBERS[:5]])


def test_warnings_of_no_bulk_and_of_donors_that_are_not_named():
    with pytest.warns(cc.AnalysisWarning, match="cell types differ in 'treated' against 'control', so there is no"):
        abundance(cell_table(8, effects=(3, -3, 2, -2)), **MODEL)
    table = cell_table()
    twice = ad.concat([table, table], keys=["a", "b"], index_unique="-")
    twice.obs["donor"], twice.X = np.tile(table.obs_names, 2), np.random.default_rng(0).poisson(twice.X * 5)
    twice.obs = twice.obs[["status", "batch", "donor"]]
    with pytest.warns(cc.AnalysisWarning, match='unchanged cell types would .* `subject_key="donor"`'):
        abundance(twice, **MODEL)


@pytest.mark.parametrize("kind", ["h5ad", pytest.param("zarr", marks=pytest.mark.slow)])
def test_both_results_come_back_whole(kind, tmp_path):
    cells = cc.datasets.simulate_cells(n_genes=120, n_cells=40, cell_range=2)
    cells.obs["mito"] = np.random.default_rng(0).random(cells.n_obs)
    options = {"sample_key": "sample", "cell_type_key": "cell_type", "batch_key": "batch", "covariates": "mito"}
    with ignoring("Normalised by TMM"):
        cc.tl.pseudobulk_de(cells, "group", min_pct=0.1, **options)
    cc.tl.abundance(cells, "group", **options)
    assert "cell_type" in cc.get.de_table(cells)  # the genes stay the usual result
    for back in (round_trip(cells, tmp_path, kind), round_trip(cc.get.pseudobulk(cells), tmp_path, kind)):
        for key in ("abundance", "pseudobulk_de"):
            assert_same(cc.get.de_table(back, key).astype(object), cc.get.de_table(cells, key).astype(object))
            assert cc.report.methods(back, key) == cc.report.methods(cells, key)
        assert_same(cc.get.pseudobulk(back, "abundance").X, cc.get.pseudobulk(cells, "abundance").X)
        assert len(cc.pl.abundance(back)) == 2


def test_the_stored_call_repeats_the_test():
    adata = cells_of(cell_table(5))
    first = abundance(adata, mask_obs=(adata.obs["sample"] != "s03").to_numpy(), **MODEL, **OF_CELLS)
    assert adata.uns["abundance"]["masked_samples"] == ["s03"]
    exec(adata.uns.pop("abundance")["call"], {"cc": cc, "adata": adata})
    close(cc.get.de_table(adata).set_index("names").sort_index()[NUMBERS], first[NUMBERS])


def test_what_is_for_genes_passes_it_over():
    table = cell_table()
    abundance(table, **MODEL)
    for step in (cc.tl.diagnose, lambda adata: cc.tl.gene_sets(adata, {"a": ["type 1", "type 2"]}, min_size=1)):
        with refused(table, "tests numbers of cells"):
            step(table)
    genes = counts()
    cc.tl.de(genes, "status", key_added="mine", **MODEL)
    genes.uns["abundance"] = table.uns["abundance"]
    assert len(cc.get.de_table(genes)) == 60
