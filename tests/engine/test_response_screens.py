"""In a screen, each comparison is taken from its own samples. That must cost it nothing."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import combatcor as cc
from combatcor._core.linear.levels import levels_of_contrasts
from combatcor._core.linear.model import LinearModel
from combatcor._engine import model as models

from helpers import close, refused

pytestmark = pytest.mark.filterwarnings("ignore::combatcor.AnalysisWarning")
CHOSEN = ["g001", "g002", "g003", "g004"]


def screen(n_groups=90, n_genes=150, sizes=(2, 3, 4), n_controls=7, batches=None):
    """Some genes are weak, the first is off in g001, and the second is on only in g002."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(n_groups + 1), [n_controls, *np.resize(sizes, n_groups)])
    batch = rng.integers(3, size=len(groups)) if batches is None else batches(groups)
    logs = rng.normal(3, 2, n_genes) + rng.normal(0, 0.4, (3, n_genes))[batch] + rng.normal(0, 0.4, (len(groups), 1))
    logs[:, :2] = 4
    logs[groups == 1, 0] = logs[groups != 2, 1] = -np.inf
    counts = rng.poisson(np.exp(logs + rng.normal(0, 0.3, logs.shape)))
    obs = pd.DataFrame({"group": [f"g{group:03}" for group in groups], "batch": batch.astype(str)}).rename(index=str)
    return ad.AnnData(counts.astype(float), obs=obs)


def table(adata, **options):
    cc.tl.de(adata, "group", **{"groups": CHOSEN, "min_count": 1, **options})
    return cc.get.de_table(adata).astype({"group": str}).set_index(["group", "names"]).sort_index()


def both_ways(monkeypatch, adata, **options):
    found, taken = models.levels_of_contrasts, []
    monkeypatch.setattr(models, "levels_of_contrasts", lambda *given: taken.append(found(*given)) or taken[-1])
    by_levels = table(adata, **options)
    assert taken[-1] is not None
    monkeypatch.setattr(models, "levels_of_contrasts", lambda *_: None)
    return by_levels, table(adata, **options)


def departures(own, whole):
    """Give those of `se`, of t and of the interval's ends, in standard errors."""
    columns = ["se", "scores", "ci_low", "ci_high"]
    return (own[columns] - whole[columns]).div(whole["se"], axis=0).assign(scores=own["scores"] - whole["scores"]).abs()


def as_logs(adata):
    gaps = np.random.default_rng(1).random(adata.shape) < 0.1
    adata.X = np.where(gaps, np.nan, np.log2(adata.X + 20))
    adata.X[:, 5] = 3
    return adata


@pytest.mark.parametrize("values", ["counts", "log"])
def test_without_other_terms_the_numbers_are_those_of_all_samples(monkeypatch, values):
    adata = screen(20) if values == "counts" else as_logs(screen(20))
    adata.obs["weight"] = np.resize([1, 0.5, 2, 1.2, 0.8], adata.n_obs)
    own, whole = both_ways(monkeypatch, adata, values=values, weights="weight")
    pd.testing.assert_frame_equal(own, whole, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("values", ["counts", "log"])
def test_with_batches_the_effects_are_exact_and_the_errors_within_a_percent(monkeypatch, values):
    adata = screen() if values == "counts" else as_logs(screen())
    own, whole = both_ways(monkeypatch, adata, values=values, batch_key="batch")
    close(own["logfoldchanges"], whole["logfoldchanges"], 1e-9)
    assert (departures(own, whole).quantile(0.99) < [0.01, 0.01, 0.03, 0.03]).all()
    assert_allclose(own["scores"], whole["scores"], rtol=0.05, atol=0.05)  # the gene of one level too


def test_a_comparison_across_batches_that_only_other_levels_link(monkeypatch):
    def batches(groups):  # the control is all in the first, and the chosen levels in the second
        return np.where(groups > 4, np.arange(len(groups)) % 2, groups > 0)

    adata = screen(60, sizes=[30] * 4 + [2] * 56, n_controls=30, batches=batches)
    own, whole = both_ways(monkeypatch, adata, batch_key="batch")
    assert own.loc[("g002", "1"), "pvals"] == 1  # zeros link no batches, so its reads may be a batch effect
    close(*(found["logfoldchanges"].drop(("g002", "1")) for found in (own, whole)), 1e-9)
    assert (departures(own, whole).quantile(0.99) < [0.05, 0.1, 0.1, 0.1]).all()  # they have a third of the variance


def test_a_level_that_links_two_batches_stays_among_the_samples():
    levels = np.repeat(np.arange(40), 3)
    batch = np.where(levels == 17, np.arange(120) % 2, levels >= 20) - 0.5
    contrasts = [np.eye(41)[[level]] - np.eye(41)[[0]] for level in (1, 30)]
    found = levels_of_contrasts(LinearModel.of(levels, 40, batch[:, None]), contrasts)
    assert [list(some) for some in found] == [[0, 1, 17], [0, 17, 30]]


def test_effects_and_errors_are_those_of_least_squares():
    adata = screen()
    adata.X = np.log2(adata.X + 20)
    found = table(adata, values="log", covariates="batch", equal_var=True, moderate=False)
    design = pd.get_dummies(adata.obs[["group", "batch"]], drop_first=True).assign(one=1).to_numpy(float)
    coef, squares, rank, _ = np.linalg.lstsq(design, adata.X)
    se = np.sqrt(np.outer(np.diag(np.linalg.inv(design.T @ design)), squares / (adata.n_obs - rank)))
    for i, group in enumerate(CHOSEN):
        close(found.loc[group].loc[adata.var_names, ["logfoldchanges", "se"]].T, [coef[i], se[i]])


def test_the_order_of_samples_and_the_reference_do_not_matter():
    adata = screen(60)
    first = table(adata, batch_key="batch").loc["g003"]
    shuffled = adata[np.random.default_rng(2).permutation(adata.n_obs)].copy()
    second = table(shuffled, batch_key="batch", reference="g003", groups=["g000", "g009"]).loc["g000"]
    close(first["logfoldchanges"], -second["logfoldchanges"], 1e-6)
    close(first[["se", "pvals"]], second[["se", "pvals"]], 1e-6)


def test_more_perturbations_than_a_model_may_have_coefficients():
    adata = screen(1005, 12, sizes=[2])
    found = table(adata, batch_key="batch")
    assert found.loc[("g001", "0"), "ci_high"] < -2
    assert found.loc[("g002", "1"), "ci_low"] > 2
    with refused(adata, "1,006 levels, past the limit of 1,000 for the mixed model. A screen needs"):
        cc.tl.de(adata, "group", subject_key="batch")
    with refused(adata, "for the one-step linear model. A screen needs .* as `batch_key`. From cells"):
        cc.tl.de(adata, "group", method="one_step")
    with refused(adata, "A diagnosis of 1,005 coefficients on 20,000 simulated genes would take .* Lower `n_genes`"):
        cc.tl.diagnose(adata)


def test_a_batch_without_controls_is_blamed_on_its_own_groups():
    adata = screen(20, batches=lambda groups: np.isin(groups, [7, 8]).astype(int))
    with refused(adata, "'g007', 'g008' are confounded with 'batch'"):
        cc.tl.de(adata, "group", batch_key="batch")
    adata = screen(20, batches=lambda groups: (groups == 0).astype(int))
    with refused(adata, "'g000' is confounded with 'batch'"):
        cc.tl.de(adata, "group", batch_key="batch")


def test_a_screen_with_one_control_has_no_replicates():
    with refused(adata := screen(20, sizes=[1], n_controls=1), "no replicates.*the control needs several samples"):
        cc.tl.de(adata, "group")


def test_from_cells_the_groups_that_lack_samples_are_named():
    wells = screen(20, sizes=[3])
    wells.obs["well"] = wells.obs_names
    n_cells = np.where(wells.obs["group"] == "g019", 1, 2)
    rows = np.arange(wells.n_obs).repeat(n_cells)
    cells = ad.AnnData(wells.X[rows], wells.obs.iloc[rows].reset_index(drop=True).rename(index=str))
    with pytest.warns(cc.AnalysisWarning, match="'g019' of 'group' cannot be compared: no sample with 2 cells"):
        cc.tl.pseudobulk_de(cells, "group", sample_key="well", min_cells=2)
    cells.obs["well"] = cells.obs["well"].mask(cells.obs["group"] == "g020", "one")
    with refused(cells, "no replicates.* more: 1 in 'g020', 7 in 'g000'"):
        cc.tl.pseudobulk_de(cells, "group", reference="g020", sample_key="well", min_cells=2)


def test_without_replicates_the_controls_give_the_variance():
    adata = screen(60, sizes=[1], n_controls=8)
    adata.X = np.random.default_rng(0).normal(8, 1, adata.shape)
    with pytest.warns(cc.AnalysisWarning, match="one sample each"):
        found = table(adata, values="log", moderate=False, equal_var=True).loc["g004"].loc[adata.var_names]
    close(found["se"], adata.X[:8].std(axis=0, ddof=1) * np.sqrt(1 + 1 / 8))
    assert (found["df"] == 7).all()
    adata.obs["sample"] = adata.obs_names
    with refused(adata, "If it identifies samples"):
        cc.tl.de(adata, "sample")


def test_a_perturbation_that_moves_every_gene_is_named():
    adata = screen(20, 1500)
    rows, rng = (adata.obs["group"] == "g007").to_numpy(), np.random.default_rng(1)
    means = np.outer(rows, rng.uniform(-3, 3, 1500)) + rng.normal(7, 0.2, adata.shape)
    adata.X = rng.poisson(np.exp(means)).astype(float)
    with pytest.warns(cc.AnalysisWarning, match="no clear bulk with one effect to normalise by in 'g007', as when"):
        table(adata, batch_key="batch", min_count=10)


def test_cell_types_in_threads_give_what_they_give_in_turn(monkeypatch):
    cells = cc.datasets.simulate_cells(n_cell_types=4, n_genes=60, n_cells=400)
    tables = []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        cc.tl.pseudobulk_de(cells, "group", sample_key="sample", cell_type_key="cell_type", covariates="~ batch")
        tables.append(cc.get.de_table(cells))
    assert tables[0]["cell_type"].nunique() == 4
    pd.testing.assert_frame_equal(*tables, rtol=1e-9)
