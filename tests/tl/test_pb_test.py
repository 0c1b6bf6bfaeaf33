import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import combatcor as cc

import textbook
from helpers import by_gene, close, corrected, from_files, refused, round_trip, table

WEIGHTED = {"subject_key": "subject", "weights": "weight"}
TESTS = pytest.mark.parametrize("test", ["t", "wilcoxon"])


def published():
    adata = from_files("published/pb_expression.csv", "published/pb_samples.csv")
    adata.obs["age"] = table("r/pbkrtest_age.csv", index_col=None)["age"].to_numpy()
    adata.obs["arm"] = np.resize(["a", "b", "c"], 24)
    return adata


def pb(adata, groupby="condition", group=None, **options):
    cc.tl.pb_test(adata, groupby, **options)
    return by_gene(adata, "pb_test", group)


def params(adata):
    return adata.uns["pb_test"]["params"]


def test_agrees_with_pbtest():
    adata = published()
    close(pb(adata, df="pbtest", **WEIGHTED)[["scores", "pvals"]], table("published/pb_results.csv"), atol=0)
    close([params(adata)["rho"], params(adata)["df"]], [0.446126320749, 8.522587644105])
    assert (params(adata)["n_paired"], params(adata)["n_unpaired"]) == (19, 5)
    close(pb(adata, **WEIGHTED)["df"], np.full(adata.n_vars, 11.815904445098))


@pytest.mark.parametrize("case", table("r/pbkrtest_expected.csv", index_col=None).to_dict("records"))
def test_df_agrees_with_pbkrtest(case):
    adata = published()
    weights = "weight" if case["weighted"] else None
    pb(adata, covariates=f"~ {case['terms']}", subject_key="subject", weights=weights, rho=case["rho"])
    close(params(adata)["df"], case["df"])


def test_complete_pairs_give_the_paired_t_test():
    adata = cc.datasets.simulate_paired(9, n_genes=30)
    result, paired = pb(adata, "group", subject_key="subject"), stats.ttest_rel(adata.X[1::2], adata.X[::2])
    close(result["df"], paired.df)
    close(result["logfoldchanges"], (adata.X[1::2] - adata.X[::2]).mean(axis=0))
    for gene in range(3):  # the statistic is the same at the gene's own ρ
        between, within = (
            np.var(adata.X[1::2, gene] + adata.X[::2, gene]),
            np.var(adata.X[1::2, gene] - adata.X[::2, gene]),
        )
        own = pb(adata, "group", subject_key="subject", rho=(between - within) / (between + within))
        close(own["pvals"].iloc[gene], paired.pvalue[gene])


@pytest.mark.parametrize("weights", [None, "weight"])
def test_independent_samples_give_the_regression_t_test(weights):
    adata = published()
    obs = adata.obs
    design = np.column_stack([obs["condition"] == "treated", obs["age"], np.ones(24)])
    expected = textbook.gls(adata.X, design, np.diag(1 / obs["weight"]) if weights else np.eye(24), [1, 0, 0])
    close(pb(adata, covariates="age", weights=weights)[expected.columns], expected, 1e-10)
    adata.obs["own"] = adata.obs_names
    with pytest.warns(UserWarning, match="count as independent"):
        close(pb(adata, covariates="age", weights=weights, subject_key="own")[expected.columns], expected, 1e-10)


@pytest.mark.parametrize(("groupby", "group", "contrast"), [("arm", "c", [0, 0, 1, 0]), ("age", None, [0, 0, 0, 1])])
def test_several_groups_a_slope_and_a_given_sigma(groupby, group, contrast):
    adata = published()
    options = {"groupby": groupby, "group": group, "covariates": ["arm", "age"]}
    result, obs = pb(adata, **options, **WEIGHTED, rho=0.3, df=7.5), adata.obs
    same, sd = obs["subject"].to_numpy()[:, None] == obs["subject"].to_numpy(), obs["weight"].to_numpy() ** -0.5
    sigma = (0.3 * same + 0.7 * np.eye(24)) * np.outer(sd, sd)
    close(adata.obsp["pb_test"], sigma)
    expected = textbook.gls(
        adata.X, np.column_stack([np.ones(24), textbook.dummies(obs["arm"]), obs["age"]]), sigma, contrast
    )
    close(result["pvals"], 2 * stats.t.sf(abs(expected["scores"]), 7.5))
    close(pb(adata, **options, sigma_key="pb_test")[expected.columns], expected)


def test_rho_under_covariates_solves_the_projected_equations():
    adata = published()
    pb(adata, covariates="age", **WEIGHTED)
    obs, root = adata.obs, np.sqrt(adata.obs[["weight"]].to_numpy())
    h = textbook.annihilator(root * np.column_stack([np.ones(24), obs["condition"] == "treated", obs["age"]]))
    parts = obs["subject"].to_numpy()[:, None] == obs["subject"].to_numpy(), np.eye(24)
    right = [sum(e @ a @ e / (e @ e) for e in (h @ (root * adata.X)).T) for a in parts]
    v = np.linalg.solve([[np.trace(h @ a @ h @ b) for a in parts] for b in parts], right)
    close(params(adata)["rho"], v[0] / v.sum())


def test_holds_its_level_between_subjects_with_many_batches():
    adata = cc.datasets.simulate_paired(40, weight_range=1, n_genes=20_000, de_fraction=0)
    subject = adata.obs["subject"].cat.codes
    adata.obs["arm"], adata.obs["batch"] = subject % 2, (subject // 2).astype(str)
    adata.X += np.random.default_rng(1).normal(size=(20, 20_000))[subject // 2]
    assert 0.04 < np.mean(pb(adata, "arm", covariates="batch", subject_key="subject")["pvals"] < 0.05) < 0.06
    assert params(adata)["rho"] == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("errors", ["normal", "double_exponential", "logistic"])
def test_simulated_pairs_have_the_stated_covariance_and_the_tests_hold_their_level(errors):
    adata = cc.datasets.simulate_paired(12, 8, rho=0.6, errors=errors, n_genes=30_000, de_fraction=0)
    scaled = adata.X * np.sqrt(adata.obs[["weight"]].to_numpy())
    close(np.cov(scaled[[0, 1, 2, 31]]), [[1, 0.6, 0, 0], [0.6, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]], 0, atol=0.05)
    for test in ("t", "wilcoxon"):
        assert 0.025 < np.mean(pb(adata, "group", test=test, **WEIGHTED)["pvals"] < 0.05) < 0.06


@TESTS
@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("covariates", [(), "arm"])
@pytest.mark.parametrize("make", [published, lambda: cc.datasets.simulate_paired(10, n_genes=200)])
def test_row_order_levels_units_and_storage_change_no_pvalue(test, weights, covariates, make):
    adata = make()
    adata.obs = adata.obs.rename(columns={"group": "condition"}).assign(arm=np.resize(["a", "b", "c"], adata.n_obs))
    adata.X = adata.X.round(1)  # ties
    options = {"test": test, "subject_key": "subject", "weights": weights, "covariates": covariates}
    expected = pb(adata, **options)
    shuffled = adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()
    shuffled.X, shuffled.obs["weight"] = sparse.csr_matrix(3 * shuffled.X - 100), shuffled.obs["weight"] * 1e6
    close(pb(shuffled, **options)["pvals"], expected["pvals"], 1e-9)
    close(pb(adata, reference="treated", **options)["scores"], -expected["scores"], 1e-9)
    adata.obs["condition"] = pd.Categorical(adata.obs["condition"], ["treated", "control"])
    close(pb(adata, **options)["scores"], -expected["scores"], 1e-9)
    assert np.corrcoef(expected["scores"], expected["logfoldchanges"])[0, 1] > 0.8


@TESTS
def test_a_gene_with_gaps_uses_its_observed_samples(test):
    adata = published()
    adata.X[[0, 5], 0], adata.X[:, 1], adata.X[adata.obs["condition"] == "control", 2], adata.X[:, 3] = (
        np.nan,
        0,
        np.nan,
        np.nan,
    )
    with pytest.warns(UserWarning, match="3 of .* genes were not tested"):
        result = pb(adata, test=test, **WEIGHTED)
    assert result["pvals"].isna().tolist()[:5] == [False, True, True, True, False]
    alone = pb(adata[~np.isnan(adata.X[:, 0]), :1].copy(), test=test, rho=params(adata)["rho"], **WEIGHTED)
    close(result.iloc[0][["scores", "df", "pvals", "se"]], alone.iloc[0][["scores", "df", "pvals", "se"]])


def test_rho_averages_over_genes_with_gaps():
    adata = published()[:, :2].copy()
    adata.X[[0, 5], 0] = np.nan
    parts = [adata, adata[~np.isnan(adata.X[:, 0]), :1].copy(), adata[:, 1:].copy()]
    for part in parts:
        pb(part, **WEIGHTED)
    close(params(adata)["rho"], np.mean([params(part)["rho"] for part in parts[1:]]))


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_survives_saving(kind, tmp_path):
    adata = published()
    pb(adata, "arm", "b", **WEIGHTED)
    loaded = round_trip(adata, tmp_path, kind)
    pd.testing.assert_frame_equal(cc.get.de_table(loaded, "pb_test"), cc.get.de_table(adata, "pb_test"))
    close(params(loaded)["df"], cc.get.de_table(adata, "pb_test").groupby("group", observed=True)["df"].first())


def test_a_negative_rho_is_clipped():
    adata = published()
    with pytest.warns(UserWarning, match="clipped to -0.495"):
        pb(adata, subject_key="subject", rho=-0.8)
    adata.X -= adata.to_df().groupby(adata.obs["subject"]).transform("mean").to_numpy()
    with pytest.warns(UserWarning, match="clipped to -0.495"):
        pb(adata, subject_key="subject")
    assert np.linalg.eigvalsh(adata.obsp["pb_test"]).min() > 0


def test_few_repeated_subjects_leave_rho_uncorrected():
    adata = cc.datasets.simulate_paired(3, 6, n_genes=50)
    with pytest.warns(UserWarning, match="Only 3 subjects.*uncorrected"):
        pb(adata, "group", subject_key="subject")
    e = adata.X - adata.to_df().groupby(adata.obs["group"], observed=True).transform("mean").to_numpy()
    close(params(adata)["rho"], np.mean(2 * np.sum(e[0:6:2] * e[1:6:2], axis=0) / np.sum(e[:6] ** 2, axis=0)))


def test_subjects_as_a_covariate_give_the_paired_t_test():
    adata = cc.datasets.simulate_paired(6, n_genes=20)
    with pytest.warns(UserWarning, match="rho cannot be estimated"):
        result = pb(adata, "group", subject_key="subject", covariates="subject")
    close(result["pvals"], stats.ttest_rel(adata.X[1::2], adata.X[::2]).pvalue)


def test_warns_on_an_adjusted_layer():
    with pytest.warns(UserWarning, match="already adjusted.*p-values will be wrong"):
        pb(corrected(), "status", layer="combat_cor")


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"test": "wilcox"}, "from 'wilcoxon'"),
        ({"df": "kr"}, "Unknown df"),
        ({"df": 0}, "`df`"),
        ({"rho": 0.5}, "needs `subject_key`"),
        ({"rho": 1, "subject_key": "subject"}, "`rho`"),
        ({"subject_key": "subjet"}, "from 'subject'"),
        ({"subject_key": "gaps"}, "'gaps'.*missing.*'s01'"),
        ({"subject_key": "condition", "rho": 0.5}, "between subjects"),
        ({"weights": "negative"}, "`weights` must be above zero"),
        ({"sigma_key": "ones"}, "not positive definite"),
        ({"sigma_key": "ones", "weights": "weight"}, "either it or them"),
        ({"covariates": "twin"}, "confounded"),
        ({"layer": "infinite"}, r"'g001'.*log\(0\)"),
    ],
)
def test_bad_requests(options, match):
    adata = published()
    obs = adata.obs
    adata.obs = obs.assign(negative=-obs["weight"], twin=obs["condition"], gaps=obs["subject"].shift())
    adata.obsp["ones"], adata.layers["infinite"] = np.ones((24, 24)), np.where(np.eye(*adata.shape), -np.inf, adata.X)
    with refused(adata, match):
        pb(adata, **options)


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_only_the_wilcoxon_test_needs_unique_names():
    adata = published()
    adata.obs_names = ["same"] * 24
    close(pb(adata, **WEIGHTED)["scores"], table("published/pb_results.csv")["t"])
    with refused(adata, "obs_names repeats"):
        pb(adata, test="wilcoxon")


def test_too_many_samples():
    adata = ad.AnnData(np.ones((5001, 1)))
    with refused(adata, "limit is 5,000 samples"):
        pb(adata)
