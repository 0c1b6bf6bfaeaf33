import anndata as ad
import dask.array as da
import numpy as np
import pytest
import textbook_default as textbook
from scipy import sparse

import combatcor as cc

from helpers import by_gene, close, corrected, ignoring, run, study
from textbook import dummies


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("equal_var", [False, True])
@pytest.mark.parametrize("awkward", [False, True])
def test_agrees_with_the_textbook_version(joint, equal_var, awkward):
    adata, rng = study(), np.random.default_rng(3)
    adata.X[adata.obs["batch"] == "b2"] *= 2
    adata.X[adata.obs["dose"] == "d14"] += rng.normal(size=(16, 40)) * rng.gamma(1, 1, 40)
    adata.layers["w"] = rng.uniform(0.5, 2, adata.shape) if awkward else np.ones(adata.shape)
    if awkward:
        adata.X[rng.random(adata.shape) < 0.04] = np.nan
    design = np.column_stack([dummies(adata.obs["batch"], False), dummies(adata.obs["dose"]), adata.obs["age"]])
    contrast = np.eye(6)[3:5] if joint else np.eye(6)[[3]] - np.eye(6)[4]  # the levels sort as d14, d21, d7
    labels = [] if equal_var else [(adata.obs["dose"], 2)]
    weights = adata.layers["w"] / textbook.shared_factors(
        adata.X, adata.layers["w"], design, [*labels, (adata.obs["batch"], 4)]
    )
    expected = textbook.calibrated(adata.X, weights, design, contrast, equal_var=equal_var)
    options = {"joint": True} if joint else {"groups": "d21"}
    corrected(adata, ["dose", "age"])
    result = run(adata, "dose", method="calibrated", weights="w" if awkward else None, equal_var=equal_var, **options)
    close(np.column_stack([result["scores"] ** (1 if joint else 2), result["df"]]), expected, 1e-6)


@pytest.mark.parametrize(
    ("options", "formula", "tested"),
    [
        ({"groupby": "age", "covariates": "dose"}, "dose + age", "age"),
        ({"groupby": "dose", "groups": "d21", "reference": "d14", "covariates": "age"}, "age + dose", "dose[T.d21]"),
        ({"covariates": "~ status * dose", "contrast": {"status[T.treated]:dose[T.d14]": 1}}, None, None),
    ],
)
def test_slopes_absorbed_groups_and_interactions_agree_with_it_too(options, formula, tested):
    adata = study()
    adata.X[np.random.default_rng(4).random(adata.shape) < 0.02] = np.nan
    obs, weights = adata.obs, np.tile(adata.obs[["weight"]].to_numpy(), 40)
    dose, treated = dummies(obs["dose"]), dummies(obs["status"])
    if formula is None:
        dose = np.column_stack([obs["dose"] == "d21", obs["dose"] == "d14"])
        columns, labels = [dose, treated, dose * treated], [(obs["dose"] + obs["status"], 2)]
    elif tested == "age":
        columns, labels = [dose, obs["age"]], []
    else:
        columns, labels = [obs["age"], dose[:, ::-1]], [(obs["dose"], 2)]
    design = np.column_stack([np.ones(48), *columns])
    weights = weights / textbook.shared_factors(adata.X, weights, design, labels)
    expected = textbook.calibrated(adata.X, weights, design, np.eye(design.shape[1])[-1:])
    cc.tl.de(adata, weights="weight", **options)
    result = by_gene(adata, "de")
    close(np.column_stack([result["scores"] ** 2, result["df"]]), expected, 1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
def test_storage_order_and_units_do_not_matter_in_a_long_study(weights, tmp_path):
    adata, rng = cc.datasets.simulate([[500, 90], [300, 260]], n_genes=40), np.random.default_rng(6)
    adata.X = adata.X.astype(float)
    adata.X[:, :15][rng.random((1150, 15)) < 0.1] = np.nan
    adata.obs["age"], adata.layers["w"] = rng.normal(size=1150), rng.uniform(0.5, 2, adata.shape)
    options = {"batch_key": "batch", "covariates": "age", "weights": weights, "values": "log"}
    expected = by_gene(cc.tl.de(adata, "group", copy=True, **options), "de")
    other = adata[rng.permutation(1150), rng.permutation(40)].copy()
    other.obs["age"], other.layers["w"] = 1e4 * other.obs["age"] + 1e6, other.layers["w"] * 1e-5
    other.write_h5ad(tmp_path / "a.h5ad")
    studies = [other, ad.read_h5ad(tmp_path / "a.h5ad", backed="r")]
    for matrix in (sparse.csr_matrix(other.X), sparse.csc_matrix(other.X), da.from_array(other.X, chunks=(400, 17))):
        studies.append(ad.AnnData(matrix, obs=other.obs, var=other.var, layers={"w": other.layers["w"]}))
    for each in studies:
        cc.tl.de(each, "group", **options)
        close(by_gene(each, "de").loc[expected.index, ["scores", "df"]], expected[["scores", "df"]], 1e-7)


def test_is_the_one_step_test_when_batches_have_the_same_variance():
    half = cc.datasets.simulate([[3, 4]], n_genes=200)
    adata = cc.datasets.simulate([[3, 4], [3, 4]], n_genes=200)
    adata.X = np.vstack([half.X, half.X + np.random.default_rng(0).normal(size=200)])
    corrected(adata, "group")
    columns = ["scores", "df", "pvals"]
    ours, limma = (run(adata, "group", method=m, equal_var=True, moderate=True) for m in ("calibrated", "one_step"))
    assert np.median(np.abs(ours["scores"] / limma["scores"] - 1)) < 0.01  # the prior's tail is a little heavier
    close(
        run(adata, "group", method="calibrated", equal_var=True, moderate=False)[columns],
        run(adata, "group", method="one_step")[columns],
    )


@pytest.mark.parametrize("design", ["unbalanced", "balanced", "johnson", "towfic", "tiny", "many"])
@pytest.mark.parametrize("variance_effect", ["small", "large"])
def test_holds_its_error_rate(design, variance_effect):
    with ignoring("one sample"):
        adata = corrected(cc.datasets.simulate(design, variance_effect=variance_effect, n_genes=40_000), "group")
    p, is_de = run(adata, "group", method="calibrated")["pvals"], adata.var["is_de"]
    assert (0.04 if variance_effect == "small" else 0.03) < np.mean(p[~is_de] < 0.05) < 0.06
    assert np.mean(p[~is_de] < 0.001) < 0.002
    with ignoring("assumes equal variances"):
        one_step = run(adata, "group", method="one_step")["pvals"]
    assert np.mean(p[is_de] < 0.05) > np.mean(one_step[is_de] < 0.05) - 0.005


@pytest.mark.parametrize("function", [cc.pp.combat_cor, cc.pp.remove_batch_effect])
@pytest.mark.parametrize("batch", ["batch2", "batch3"])
def test_a_gene_constant_in_one_batch_spoils_no_other(function, batch):
    adata = cc.datasets.simulate(variance_effect="large", n_genes=1000)
    expected = run(corrected(adata[:, 1:].copy(), "group", function), "group", method="calibrated")
    adata.X[adata.obs["batch"] == batch, 0] = 0
    result = run(corrected(adata, "group", function), "group", method="calibrated")
    close(result["scores"][1:], expected["scores"], 0.01)  # one more gene in a thousand informs the priors
    assert np.isfinite(result["pvals"]).all()


@pytest.mark.parametrize("extra", [[1, 0, 0], [1, 0, 1]])
def test_a_batch_with_no_residual_df_spoils_nothing(extra):
    adata = cc.datasets.simulate([[5, 3, 0], [2, 6, 0], extra], n_genes=300)
    without = adata[adata.obs["batch"] != "batch3"].copy()
    with pytest.warns(UserWarning, match="'batch3'.*only the means"):
        result = run(corrected(adata, "group"), "group", groups="treated", method="calibrated")
    close(result["pvals"], run(corrected(without, "group"), "group", method="calibrated")["pvals"])


def test_the_unit_of_the_weights_does_not_matter():
    adata = corrected()
    adata.layers["w"] = np.outer(adata.obs["weight"], np.full(40, 1e6))
    close(
        run(adata, method="calibrated", weights="w")["pvals"],
        run(adata, method="calibrated", weights="weight")["pvals"],
    )


def test_two_pairs_cannot_tell_the_batch_variances_apart_and_get_equal_ones():
    adata = corrected(cc.datasets.simulate([[1, 1], [1, 1]], n_genes=500), "group")
    adata.layers["w"] = np.outer([1, 2, 9, 5], np.random.default_rng(0).uniform(1, 2, 500))
    ours, limma = (run(adata, "group", method=m, weights="w", moderate=False) for m in ("calibrated", "one_step"))
    close(ours[["scores", "df"]], limma[["scores", "df"]])


def test_a_pair_that_lies_between_the_others_does_not_take_over():
    adata = cc.datasets.simulate([[1, 1]] * 3, variance_effect="none", de_fraction=0, n_genes=5000)
    adata.X[2:4] = 0.45 * adata.X[:2] + 0.55 * adata.X[4:]
    corrected(adata, "group")
    ours, limma = (run(adata, "group", method=m, moderate=True)["se"] for m in ("calibrated", "one_step"))
    assert np.median(ours / limma) > 0.8


@pytest.mark.parametrize("n_pairs", [3, 7])
@pytest.mark.slow
def test_holds_its_level_on_pairs_of_real_correlated_samples(n_pairs):
    bladder, rng, rates = cc.datasets.bladder()[:, :500].copy(), np.random.default_rng(0), []
    cancers = np.flatnonzero((bladder.obs["status"] == "cancer") & (bladder.obs["batch"] == "5"))
    for _ in range(200):
        adata = bladder[rng.permutation(cancers)[: 2 * n_pairs]].copy()
        adata.obs["batch"], adata.obs["status"] = np.divmod(np.arange(2 * n_pairs), 2)
        rates.append(
            np.mean(run(corrected(adata, function=cc.pp.remove_batch_effect), method="calibrated")["pvals"] < 0.05)
        )
    assert 0.035 < np.mean(rates) < 0.06
