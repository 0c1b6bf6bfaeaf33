"""Effects, errors, intervals and p-values come from one estimate, and are right at every size of effect."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc

from helpers import close, ignoring, refused

MODELS = {
    "independent": {},
    "batches": {"batch_key": "batch"},
    "mixed": {"batch_key": "batch", "subject_key": "donor"},
    "reml": {"subject_key": "donor", "moderate": False, "equal_var": False},
    "fixed donors": {"batch_key": "donor", "subject_key": "donor"},
    "hidden": {"batch_key": "batch", "hidden": 1},
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
NUMBERS = ["logfoldchanges", "se", "df", "ci_low", "ci_high", "scores", "pvals"]


@pytest.fixture(autouse=True)
def _quiet():
    with ignoring("Samples that share|more alike|A pattern|hidden factors|lies far|does not look like logs"):
        yield


def study(effects, seed=0, *, level=4.0, counts=True):
    """Eight donors give 7, 8 and 5 samples of the groups a, b and c. The log2 `effects` lower a, or b if negative."""
    rng, n_genes = np.random.default_rng(seed), len(effects)
    obs = pd.DataFrame({"group": list("abc") * 8, "donor": np.arange(24) // 3}).drop(index=[0, 5, 11, 23])
    obs["batch"] = rng.permutation(np.arange(20) % 3 == 0)
    logs = rng.normal(level, 1.3, n_genes) + rng.normal(0, 0.15, (8, n_genes))[obs["donor"]]
    logs = logs + rng.normal(size=(20, n_genes)) * 0.25 * np.sqrt(6 / rng.chisquare(6, n_genes))
    shifts = np.outer(obs["group"] == "a", np.maximum(effects, 0)) - np.outer(
        obs["group"] == "b", np.minimum(effects, 0)
    )
    logs -= shifts * np.log(2)
    values = rng.poisson(np.exp(logs + rng.normal(0, 0.4, (20, 1)))) if counts else 8 + logs / np.log(2)
    return ad.AnnData(values.astype(float), obs=obs.astype(str).rename(index=str))


def sizes(n_each, *effects, n_null):
    return np.r_[np.repeat(effects, n_each) * np.resize([1, -1], n_each * len(effects)), np.zeros(n_null)]


def run(adata, groups="b", **options):
    cc.tl.de(adata, "group", **{"groups": groups, "min_count": 1, **options})
    return cc.get.de_table(adata, group="b").set_index("names").reindex(adata.var_names)


@pytest.mark.parametrize("model", list(MODELS.values())[:-1], ids=list(MODELS)[:-1])
@pytest.mark.parametrize("gaps", [0, 0.03])
def test_a_constant_added_to_one_groups_logs_changes_no_error(model, gaps):
    adata, rng = study(np.zeros(150), counts=False), np.random.default_rng(1)
    adata.X[rng.random(adata.shape) < gaps] = np.nan
    before, constants = run(adata, values="log", **model), rng.choice([0.5, -4, 9], 150)
    adata.X += np.outer(adata.obs["group"] == "b", constants)
    after = run(adata, values="log", **model)
    close(after[["se", "df"]], before[["se", "df"]], 1e-4 if "moderate" in model else 1e-6)
    close(after["logfoldchanges"] - constants, before["logfoldchanges"], 1e-6)


@each_model
def test_intervals_hold_the_truth_and_exclude_zero_exactly_when_p_is_small(model):
    effects = sizes(250, 1, 4, 8, n_null=3000)
    table = run(study(effects), **model).assign(truth=effects).dropna(subset="pvals")
    assert ((table["pvals"] < 0.05) == ((table["ci_low"] > 0) | (table["ci_high"] < 0))).all()
    assert table["logfoldchanges"].between(table["ci_low"], table["ci_high"]).all()
    assert (table["logfoldchanges"] * table["scores"] >= 0).all()
    assert np.isfinite(table[["logfoldchanges", "se", "logfoldchanges_shrunk"]]).all(axis=None)
    held = table["truth"].between(table["ci_low"], table["ci_high"]).groupby(table["truth"].abs()).mean()
    assert (held > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 250)).all()
    assert held[0] < 0.97


@each_model
@pytest.mark.parametrize(("threshold", "level"), [(1, 4), (5, 4), (8, 10)])
def test_min_lfc_holds_its_level_at_the_threshold(model, threshold, level):
    adata = study(sizes(500, threshold, n_null=1500), level=level)
    table = run(adata, min_lfc=threshold, **model)
    assert 0.01 < np.mean(table["pvals"][:500] < 0.05) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 500)
    estimates = ["logfoldchanges", "se", "ci_low", "ci_high", "logfoldchanges_shrunk"]
    if threshold == 5:
        close(table[estimates], run(adata, **model)[estimates])
    beyond = (table["ci_low"] > threshold) | (table["ci_high"] < -threshold)
    assert (table["pvals"][beyond] < 0.05).all()
    assert (table["pvals"][~beyond].dropna() >= 0.025).all()


@each_model
def test_a_second_comparison_does_not_change_the_first(model):
    adata = study(sizes(40, 1, 6, n_null=400))
    tolerance = 1e-4 if "moderate" in model else 1e-8  # REML stops its search at that
    if "hidden" in model:  # the factors protect what is tested, so take them as given
        run(adata, groups=None, **model)
        adata.obsm["given"], model = adata.obsm["de_hidden"].copy(), {"batch_key": "batch", "covariates": "given"}
    close(run(adata, groups=None, **model)[NUMBERS], run(adata, **model)[NUMBERS], tolerance)


@pytest.mark.parametrize("model", [MODELS[name] for name in ("independent", "batches", "mixed")], ids=str)
def test_a_weight_near_zero_gives_the_effects_of_a_mask(model):
    adata = study(sizes(100, 5, n_null=900))
    adata.X[2] = adata.X[3] * np.where(np.arange(1000) % 5 == 0, 50, 1)  # a sample of a that is really one of b
    adata.obs["weight"] = np.where(np.arange(20) == 2, 1e-6, 1)
    weighted, masked = run(adata, weights="weight", **model), run(adata, mask_obs=np.arange(20) != 2, **model)
    gaps = (weighted["logfoldchanges"] - masked["logfoldchanges"]) / masked["se"]
    # The sample still counts as a residual df, which moves the donors' variance a little.
    assert gaps.abs().max() < (0.2 if "subject_key" in model else 0.1)
    assert abs(gaps[:100].mean()) < 0.01


def test_the_unit_of_the_samples_weights_does_not_matter():
    adata = study(sizes(40, 1, 6, n_null=400))
    adata.obs["one"] = np.random.default_rng(2).lognormal(size=20)
    adata.obs["other"] = 1e4 * adata.obs["one"]
    close(run(adata, weights="one")[NUMBERS], run(adata, weights="other")[NUMBERS], 1e-6)


@each_model
def test_a_gene_beside_zeros_has_an_open_interval_and_does_not_lead(model):
    adata = study(sizes(100, 5, n_null=900), level=7)
    adata.X[:, -1] = np.where(adata.obs["group"] == "a", 0, np.resize([7, 19, 2, 11], 20))
    table = run(adata, **model)
    zeros = table.iloc[-1]
    assert 0 < zeros["ci_low"] < 5.2  # Poisson's limit, with 78 reads against none
    assert zeros["ci_high"] == np.inf
    assert zeros["se"] > 1.9
    assert zeros["pvals"] > table["pvals"][:100].quantile(0.9)
    assert zeros["logfoldchanges_shrunk"] < table["logfoldchanges_shrunk"][:100].abs().median()


@each_model
def test_a_gene_that_is_switched_on_is_found_and_not_shrunk_away(model):
    """No other gene has an effect of nearly its size."""
    adata = study(sizes(100, 1, n_null=900))
    adata.X[:, -1] = np.where(adata.obs["group"] == "a", 0, 20 * adata.X[:, :-1].mean(axis=1))
    gene = run(adata, **model).iloc[-1]
    exact = np.log2(adata.X[adata.obs["group"] == "b", -1].mean() * 7 / 3)  # 3 reads in all are unlikely to give none
    assert gene["ci_low"] == pytest.approx(exact, abs=0.7)
    assert gene["se"] == pytest.approx(2**0.5 / np.log(2), rel=0.2)
    assert gene["pvals"] < 1e-8
    assert 0.9 * gene["ci_low"] < gene["logfoldchanges_shrunk"] < gene["logfoldchanges"]


@pytest.mark.parametrize("model", [MODELS[name] for name in ("batches", "mixed", "fixed donors")], ids=str)
def test_a_joint_test_of_counts_is_the_t_test_for_two_groups_and_has_no_baseline(model):
    adata = study(sizes(40, 1, 6, n_null=400))
    two = adata[adata.obs["group"] != "c"].copy()

    def joint(adata, **options):
        cc.tl.de(adata, "group", joint=True, min_count=1, **model, **options)
        return np.log(cc.get.de_table(adata).set_index("names")["pvals"].reindex(adata.var_names))

    close(joint(adata, reference="a"), joint(adata, reference="c"), 1e-6)
    # With random donors the effect depends on their variance, which the two tests average over in their own ways.
    gaps = np.abs(joint(two) - np.log(run(two, **model)["pvals"])) / (1 - joint(two))
    assert gaps.quantile(0.9) < 0.1 if model is MODELS["mixed"] else gaps.max() < 1e-6


@pytest.mark.parametrize("model", [{}, {"subject_key": "donor"}, {"hidden": "auto"}], ids=str)
@pytest.mark.parametrize("n_distinct", [1, 3])
def test_counts_whose_replicates_are_copies_are_refused_as_logs_are(model, n_distinct):
    adata = study(np.zeros(200))
    adata.X = adata.X[pd.factorize(adata.obs["group"])[0] % n_distinct]
    with refused(adata, "No gene can be tested.*copies"):
        cc.tl.de(adata, "group", **model)
