import anndata as ad
import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import combatcor as cc
from combatcor import _limits
from combatcor.cli import main
from combatcor.pl import hidden_factors
from combatcor.pl._hidden_factors import explained

matplotlib.use("agg")
# The planted factor causes most of the calls of a test without it.
pytestmark = pytest.mark.filterwarnings("ignore:.*calls at an FDR of 5%, and without them")


def study(seed=0, n=30, n_genes=1000, k=2, lean=1.5, changed=0.1, effect=1.5, donors=0.0):
    """Logs with k planted factors, the first of which leans on the group. Samples 2i and 2i + 1 share a donor."""
    rng = np.random.default_rng(seed)
    treated = np.arange(n) >= n // 2
    factors = rng.normal(size=(n, k))
    factors[:, :1] += lean * treated[:, None]
    sd = np.sqrt(8 / rng.chisquare(8, n_genes))
    noise = rng.normal(size=(n, n_genes))
    noise += donors * rng.uniform(0, 2, n_genes) * rng.normal(size=(n // 2, n_genes)).repeat(2, axis=0)
    is_changed = np.arange(n_genes) < changed * n_genes
    signal = np.outer(treated, is_changed * effect * rng.choice([-1, 1], n_genes))
    values = 8 + 0.3 * sd * (noise + signal + factors @ rng.normal(0, 0.8, (k, n_genes)))
    obs = pd.DataFrame({"group": np.where(treated, "B", "A")}, index=[f"s{i}" for i in range(n)])
    if donors:
        obs["donor"] = [f"d{i // 2}" for i in range(n)]
    var = pd.DataFrame({"changed": is_changed, "stable": ~is_changed}, index=[f"g{i}" for i in range(n_genes)])
    return ad.AnnData(values, obs=obs, var=var, obsm={"planted": factors})


def as_counts(adata):
    adata.X = np.random.default_rng(1).poisson(2**adata.X).astype(float)
    return adata


def pvalues(adata, **options):
    result = cc.tl.de(adata, "group", copy=True, **options)
    return cc.get.de_table(result, "de").set_index("names")["pvals"].reindex(adata.var_names)


def level(adata, **options):
    return (pvalues(adata, **options)[adata.var["stable"]].dropna() < 0.05).mean()


def recovery(planted, found):
    """The worst R² of a planted factor on those found."""
    design = np.column_stack([np.ones(len(found)), found])
    return 1 - np.max((planted - design @ np.linalg.lstsq(design, planted)[0]).var(axis=0) / planted.var(axis=0))


def findings(adata):
    return pd.DataFrame(adata.uns["de"]["studies"]["0"]["findings"]).query("check == 'hidden_factor'")


@pytest.mark.parametrize("kind", ["logs", "counts", "gaps", "controls"])
def test_planted_factors_are_recovered_with_their_lean(kind):
    adata = as_counts(study()) if kind == "counts" else study()
    if kind == "gaps":
        adata.X[np.random.default_rng(2).random(adata.shape) < 0.15] = np.nan
        adata.X[:, 0] = np.nan
    cc.pp.hidden_factors(adata, "group", controls="stable" if kind == "controls" else None)
    found = adata.obsm["hidden"]
    assert found.shape == (30, 2)
    assert recovery(adata.obsm["planted"], found) > 0.99
    np.testing.assert_allclose([found.mean(axis=0), found.std(axis=0)], [[0, 0], [1, 1]], atol=1e-12)
    leans = np.abs(np.corrcoef(found.T, adata.obs["group"] == "B")[-1, :-1])
    np.testing.assert_allclose(adata.uns["hidden"]["correlations"], leans, atol=0.01)


def test_shares_are_those_of_a_regression():
    adata = study(k=1)
    cc.pp.hidden_factors(adata, "group")
    groups = pd.get_dummies(adata.obs["group"]).to_numpy(float)
    without, within = (np.linalg.lstsq(x, adata.X)[1] for x in (groups, np.hstack([groups, adata.obsm["hidden"]])))
    np.testing.assert_allclose(adata.uns["hidden"]["shares"], np.mean(1 - within / without), atol=0.002)


@pytest.mark.filterwarnings("ignore:A pattern that the model lacks")
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (study, {}),
        (study, {"method": "one_step"}),
        (lambda seed: as_counts(study(seed)), {}),
        (lambda seed: study(seed, n=32, donors=0.7, lean=2), {"subject_key": "donor"}),
    ],
)
def test_the_level_is_kept_where_a_plain_test_is_liberal(make, options):
    studies = [make(seed) for seed in range(4)]
    assert np.mean([level(adata, **options) for adata in studies]) > 0.2
    assert 0.035 < np.mean([level(adata, hidden="auto", **options) for adata in studies]) < 0.065


def test_no_factor_is_taken_without_hidden_structure():
    taken = []
    for seed in range(40):
        adata = study(seed, n=(12, 24)[seed % 2], n_genes=400, k=0)
        if seed % 4 > 1:  # a noisy group is no factor
            adata.X[:4] = 8 + 2 * (adata.X[:4] - 8)
            adata.obs["group"] = np.where(np.arange(adata.n_obs) < 4, "C", adata.obs["group"])
        taken.append(cc.pp.hidden_factors(adata, "group", copy=True).obsm["hidden"].shape[1])
    assert np.mean(np.array(taken) == 0) >= 0.9


@pytest.mark.parametrize("within", [False, True])
def test_subjects_do_not_pass_for_factors(within):
    taken = []
    for seed in range(10):
        adata = study(seed, n=24, n_genes=300, k=0, donors=1.5, changed=0)
        if within:
            adata.obs["group"] = ["A", "B"] * 12
        cc.tl.de(adata, "group", subject_key="donor", hidden="auto", equal_var=True)
        taken.append(adata.uns["de"]["params"]["n_hidden"])
    assert taken.count(0) >= 9
    assert cc.pp.hidden_factors(adata, "group", copy=True).obsm["hidden"].shape[1] > 2


@pytest.mark.parametrize("options", [{}, {"subject_key": "donor"}, {"controls": "stable"}])
def test_order_does_not_matter(options):
    adata, rng = study(n=24, n_genes=400, donors=0.5 * ("subject_key" in options)), np.random.default_rng(0)
    shuffled = adata[rng.permutation(24), rng.permutation(400)].copy()
    first, second = (cc.tl.de(a, "group", hidden="auto", copy=True, **options) for a in (adata, shuffled))
    np.testing.assert_allclose(second[adata.obs_names].obsm["de_hidden"], first.obsm["de_hidden"], atol=1e-6)
    tables = [cc.get.de_table(a, "de").set_index("names")["pvals"].sort_index() for a in (first, second)]
    np.testing.assert_allclose(*tables, rtol=1e-4)


def test_units_storage_and_the_reference_do_not_matter():
    adata = study()
    adata.obs["group"] = np.repeat(["A", "B", "C"], 10)
    expected = cc.tl.de(adata, "group", hidden=2, copy=True).obsm["de_hidden"]
    adata.X = sparse.csr_matrix(adata.X / 2 + 1)
    found = cc.tl.de(adata, "group", hidden=2, reference="C", pairwise=True, copy=True).obsm["de_hidden"]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_test_is_least_squares_on_the_stored_factors_and_the_layer_is_free_of_them():
    adata = study()
    cc.tl.de(adata, "group", hidden=2, method="one_step", mask_obs=np.arange(30) > 1)
    assert np.isnan(adata.obsm["de_hidden"][:2]).all()
    used = adata[2:]
    x = np.column_stack([used.obs["group"] == "B", np.ones(28), used.obsm["de_hidden"]])
    coef, rss, *_ = np.linalg.lstsq(x, used.X)
    t = coef[0] / np.sqrt(rss / 24 * np.linalg.inv(x.T @ x)[0, 0])
    table = cc.get.de_table(adata, "de").set_index("names").loc[adata.var_names]
    np.testing.assert_allclose(table["pvals"], 2 * stats.t.sf(np.abs(t), 24), rtol=1e-6)
    np.testing.assert_allclose(used.layers["de_adjusted"], used.X - x[:, 2:] @ coef[2:], atol=1e-9)


def test_two_steps_give_what_one_call_does():
    for adata in (study(), study(k=0)):
        adata.obs["run"] = ["x", "y", "z"] * 10
        cc.pp.hidden_factors(adata, "group", covariates="run")
        in_one = pvalues(adata, batch_key="run", hidden="auto")
        np.testing.assert_allclose(pvalues(adata, batch_key="run", covariates="hidden"), in_one, rtol=1e-5)


def test_known_terms_and_all_tested_columns_are_not_taken_for_factors():
    adata, rng = study(k=1), np.random.default_rng(5)
    adata.obs["run"], adata.obs["age"] = ["x", "y", "z"] * 10, rng.normal(size=30)
    adata.X += rng.normal(0, 0.3, (3, 1000))[np.arange(30) % 3]
    adata.X[:, 100:200] += np.outer(adata.obs["age"], rng.choice([-0.4, 0.4], 100))
    cc.pp.hidden_factors(adata, ["group", "age"], covariates="~ run")
    runs = pd.get_dummies(adata.obs["run"]).to_numpy(float)
    assert adata.obsm["hidden"].shape[1] == 1
    assert recovery(adata.obsm["planted"], np.hstack([adata.obsm["hidden"], runs])) > 0.99


def test_weights_keep_noisy_samples_from_blurring_the_factors():
    adata = study(k=1)
    adata.obs["w"] = np.where(np.arange(30) % 5, 1, 0.01)
    adata.X[::5] += np.random.default_rng(3).normal(0, 3, (6, 1000))
    adata.layers["per_value"] = np.outer(adata.obs["w"], np.linspace(1, 3, 1000))
    found = [cc.pp.hidden_factors(adata, "group", weights=w, copy=True).obsm["hidden"] for w in ("w", "per_value")]
    np.testing.assert_allclose(*found, atol=1e-6)
    precise = adata.obs["w"].to_numpy() == 1
    assert found[0].shape[1] == 1
    assert recovery(adata.obsm["planted"][precise], found[0][precise]) > 0.99


def test_results_are_stored_and_survive_a_file(tmp_path):
    adata = as_counts(study())
    adata.X[:, -5:] = 0  # controls that fail the filter
    cc.tl.de(adata, "group", controls="stable")
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata = ad.read_h5ad(tmp_path / "a.h5ad")
    stored = adata.uns["de"]["studies"]["0"]
    assert list(stored["coefficients"]["name"]) == ["hidden[1]", "hidden[2]", "group[T.B]"]
    assert (stored["params"]["n_hidden"], stored["params"]["hidden_controls"]) == (2, True)
    cc.tl.diagnose(adata, key="de", n_genes=500)
    assert hidden_factors(adata)[0].get_xticklabels()[0].get_text() == f"1\n{stored['params']['hidden_shares'][0]:.0%}"
    cc.tl.de(adata, "group", covariates="planted")
    assert "de_hidden" not in adata.obsm


def test_controls_are_found_in_raw():
    adata = as_counts(study())
    expected = pvalues(adata, controls="stable")
    adata.raw = adata
    adata = adata[:, 50:].copy()
    adata.var["later"] = adata.var["stable"]
    for controls in ("stable", "later", adata.var["stable"].to_numpy(), adata.raw.var["stable"].to_numpy()):
        np.testing.assert_allclose(pvalues(adata, controls=controls, use_raw=True), expected[50:])


@pytest.mark.parametrize("share", [0.3, 0.5])
def test_many_genes_changed_one_way_get_a_warning_and_controls_mend_it(share):
    adata = study(changed=share, effect=0)
    adata.X[15:, adata.var["changed"]] += 1
    adata = as_counts(adata)
    with pytest.warns(cc.AnalysisWarning) as caught:
        cc.tl.de(adata, "group", hidden="auto")
    assert any("assume that most genes do not change" in str(own.message) for own in caught)
    assert level(adata, controls=adata.var["stable"] & (np.arange(1000) % 2 == 0)) < 0.08
    with pytest.warns(cc.AnalysisWarning) as caught:
        cc.tl.de(adata, "group", controls=np.arange(1000) % 3 == 0)
    assert any("Check the controls" in str(own.message) for own in caught)


def test_both_numbers_of_calls_are_stored_and_a_steep_fall_is_a_warning():
    def calls(result):
        return int((cc.get.de_table(result, "de")["pvals_adj"] < 0.05).sum())

    adata = study()
    with pytest.warns(cc.AnalysisWarning, match="With the hidden factors there are .* report both results"):
        result = cc.tl.de(adata, "group", hidden="auto", copy=True)
    with pytest.warns(cc.AnalysisWarning, match="the model lacks"):
        without = cc.tl.de(adata, "group", copy=True)
    params = result.uns["de"]["params"]
    assert (params["n_calls"], params["n_calls_without_hidden"]) == (calls(result), calls(without))
    assert f"{calls(result)} calls with the factors, and {calls(without)} without" in cc.report.methods(result)
    unconfounded = cc.tl.de(study(lean=0), "group", hidden="auto", copy=True)
    assert not len(unconfounded.uns["de"]["warnings"])


def test_a_response_of_unequal_strength_is_not_removed_as_a_factor():
    adata, rng = study(k=0, changed=0), np.random.default_rng(2)
    strength = np.r_[np.zeros(15), rng.uniform(0.3, 1.7, 15)]
    adata.X[:, :100] += np.outer(strength, rng.choice([-1.2, 1.2], 100))
    result = cc.tl.de(adata, "group", hidden="auto", copy=True)
    assert result.uns["de"]["params"]["n_hidden"] == 1
    assert result.uns["de"]["params"]["n_calls"] > 80


def test_a_factor_that_all_but_coincides_with_the_group():
    with pytest.warns(cc.AnalysisWarning, match="all but coincide"):
        assert level(study(lean=8), hidden="auto") < 0.08


def test_too_few_samples_genes_or_controls():
    for adata, reason in ((study(n=6), "4 residual degrees of freedom"), (study(n_genes=30), "30 genes vary")):
        with pytest.warns(cc.AnalysisWarning, match=f"No hidden factor is taken.*{reason}"):
            np.testing.assert_array_equal(pvalues(adata, hidden="auto"), pvalues(adata))
        with pytest.raises(ValueError, match=reason):
            cc.pp.hidden_factors(adata, "group", n_factors=1)
    adata, last = study(), np.arange(1000)[::-1]
    with pytest.raises(ValueError, match=r"takes 10 genes of `controls`.*there are 9"):
        cc.tl.de(adata, "group", controls=last < 9)
    with pytest.raises(ValueError, match="ask for fewer factors"):
        cc.tl.de(adata, "group", controls=last < 15, hidden=2)
    assert not adata.uns
    assert list(adata.obsm) == ["planted"]
    with pytest.warns(cc.AnalysisWarning, match="only 1 of the 2 factors"):
        cc.pp.hidden_factors(adata, "group", controls=last < 19)


def test_controls_that_do_not_follow_the_factors():
    adata = study()
    adata.X[:, -30:] = np.random.default_rng(1).normal(8, 0.3, (30, 30))
    with pytest.warns(cc.AnalysisWarning, match="too weakly"):
        cc.pp.hidden_factors(adata, "group", controls=np.arange(1000) >= 970)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"hidden": value}, "whole number of factors") for value in (True, -1, 1.5, "yes", np.ones(3))),
        ({"hidden": 10}, "the limit here is 9"),
        ({"hidden": 1, "method": "combat_cor", "batch_key": "group"}, "recorded batches only"),
        ({"controls": ["g1", "g2"]}, "var_names.isin"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ValueError, match=message):
        cc.tl.de(study(), "group", **options)


def test_genes_that_are_copies_of_each_other():
    adata = study(lean=0)
    adata.X[:] = adata.X[:, :1]
    for hidden in ("auto", 3):
        with pytest.raises(ValueError, match="explain all the variance"):
            cc.tl.de(adata, "group", hidden=hidden)


def test_genes_that_lack_a_small_group_do_not_hide_the_lean():
    adata = study(n=40, k=1)[:26].copy()
    adata.X[20:, 300:] = np.nan
    cc.pp.hidden_factors(adata, "group")
    assert recovery(adata.obsm["planted"], adata.obsm["hidden"]) > 0.98


def test_a_noisy_known_batch_is_no_factor():
    adata = cc.datasets.simulate([[9, 3], [3, 9]], variance_effect="large", n_genes=2000)
    cc.pp.hidden_factors(adata, "group", covariates="batch")
    assert adata.obsm["hidden"].shape[1] == 0


def test_the_limit_on_samples(monkeypatch):
    monkeypatch.setattr(_limits, "MAX_DENSE_SAMPLES", 20)
    with pytest.raises(ValueError, match="limit is 20 samples"):
        cc.pp.hidden_factors(study(), "group")


def test_the_finding_is_for_strong_factors_that_lean():
    adata = study(k=1, lean=3)
    with pytest.warns(cc.AnalysisWarning, match='Compare with `hidden="auto"`'):
        cc.tl.de(adata, "group")
    true = np.corrcoef(adata.obsm["planted"][:, 0], adata.obs["group"] == "B")[0, 1]
    assert findings(adata)["figure"].item() == pytest.approx(true, abs=0.02)
    with pytest.warns(cc.AnalysisWarning, match="all but coincide"):
        assert findings(cc.tl.de(adata, "group", hidden="auto", copy=True)).empty
    for options in ({"lean": 0}, {"k": 0, "changed": 0.5}):
        assert all(findings(cc.tl.de(study(seed, **options), "group", copy=True)).empty for seed in range(5))


def test_cell_types_have_their_own_factors_and_a_small_one_is_skipped():
    parts = {"one": study(0, n_genes=400, k=1), "two": study(1, n_genes=400), "rare": study(2, n=6, n_genes=400)}
    for label, part in parts.items():
        as_counts(part).obs["sample"] = label + part.obs_names
        del part.obsm["planted"]
    cells = ad.concat(parts, label="type", index_unique="-", merge="same")
    keys = {"sample_key": "sample", "cell_type_key": "type", "min_cells": 1}
    with pytest.warns(cc.AnalysisWarning, match="'rare': Hidden factors cannot be estimated"):
        cc.tl.pseudobulk_de(cells, "group", hidden=2, controls="stable", **keys)
    table = cc.get.de_table(cells, "pseudobulk_de", cell_type="two").set_index("names")
    alone = pvalues(parts["two"], hidden=2, controls="stable")
    np.testing.assert_allclose(table["pvals"][alone.index], alone, rtol=1e-5)
    assert len(hidden_factors(cells, cell_type="two")[0].collections) == 2
    with pytest.raises(ValueError, match="Pass `cell_type`"):
        hidden_factors(cells)


def test_the_command_line(tmp_path, capsys):
    adata = study(n_genes=400)
    adata.obs["run"] = ["x", "y"] * 15
    adata.write_h5ad(tmp_path / "in.h5ad")
    (tmp_path / "genes.txt").write_text("\r\n".join([*adata.var_names[adata.var["stable"]], "", "absent"]))
    start = ["run", str(tmp_path / "in.h5ad"), "--groupby", "group", "--batch", "run", "--out", str(tmp_path / "out")]
    for flags, options in [
        (["--hidden", "1"], {"hidden": 1}),
        (["--hidden", "auto", "--controls", "stable", "--no-report"], {"controls": "stable"}),
        (["--controls", str(tmp_path / "genes.txt"), "--no-report"], {"controls": "stable"}),
    ]:
        assert not main([*start, "--force", *flags])
        table = pd.read_csv(tmp_path / "out" / "results.tsv", sep="\t").set_index("names")
        np.testing.assert_allclose(table["pvals"][adata.var_names], pvalues(adata, batch_key="run", **options), 1e-4)
    assert "1 of the 361 controls" in capsys.readouterr().err
    for flags, message in [(["--hidden", "some"], "--hidden must be"), (["--controls", "stabel"], "'stable'")]:
        assert main([*start, "--force", *flags])
        assert message in capsys.readouterr().err


def test_the_plot_names_the_column_behind_a_factor():
    adata = study(k=1)
    planted = adata.obsm["planted"][:, 0]
    adata.obs = adata.obs.assign(
        id=adata.obs_names, same=1, blank=np.nan, day=pd.to_datetime(planted.round(), unit="D"), rin=planted
    )
    adata.obs.loc["s0", ["rin", "day"]] = np.nan
    with pytest.raises(KeyError, match="no hidden factors"):
        hidden_factors(adata)
    cc.pp.hidden_factors(adata, "group")
    assert [label.get_text() for label in hidden_factors(adata)[1].get_yticklabels()] == [
        "group (tested)",
        "rin",
        "day",
    ]
    r = np.corrcoef(adata.obsm["hidden"][:, 0], adata.obs["group"] == "B")[0, 1]
    assert explained(adata.obsm["hidden"], adata.obs).loc["group", 0] == pytest.approx(1 - (1 - r**2) * 29 / 28)
    with pytest.raises(ValueError, match="No hidden factor was found"):
        hidden_factors(cc.pp.hidden_factors(study(k=0), "group", copy=True))
