"""The mixed model through `tl.de`."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import combatcor as cc
from combatcor import AnalysisWarning

from helpers import DATA


def study(n_donors=12, n_genes=150, seed=0, donor_sd=1.0, noise_sd=1.0):
    """Two times per donor, and a third of the donors in arm B, whose SDs are multiplied as given."""
    rng, donor = np.random.default_rng(seed), np.arange(2 * n_donors) // 2
    obs = pd.DataFrame(
        {
            "donor": [f"d{d}" for d in donor],
            "time": np.resize(["t0", "t1"], len(donor)),
            "arm": np.where(donor % 3, "A", "B"),
            "run": np.resize(["r1", "r1", "r2", "r1", "r2", "r2", "r1", "r2"], len(donor)),
            "depth": rng.uniform(0.5, 2, len(donor)),
        },
        index=[f"s{i}" for i in range(len(donor))],
    )
    rho, in_b = rng.beta(0.8, 1.2, n_genes), (obs.arm == "B").to_numpy()[:, None]
    y = rng.normal(size=(len(donor), n_genes)) * np.sqrt(1 - rho) * np.where(in_b, noise_sd, 1)
    y += rng.normal(size=(n_donors, n_genes))[donor] * np.sqrt(rho) * np.where(in_b, donor_sd, 1)
    return ad.AnnData(6 + 0.3 * y * np.sqrt(8 / rng.chisquare(8, n_genes)), obs=obs)


def run(adata, groupby="time", **options):
    names = adata.var_names
    cc.tl.de(adata, groupby, **{"subject_key": "donor", "values": "log", **options})
    table = cc.get.de_table(adata, "de")
    return table.iloc[np.argsort(names.get_indexer(table.names), kind="stable")]


def test_it_is_the_default_with_subjects(tmp_path):
    adata = study()[3:].copy()
    table = run(adata, batch_key="run")
    adata.write_h5ad(tmp_path / "a.h5ad")
    params = ad.read_h5ad(tmp_path / "a.h5ad").uns["de"]["params"]
    assert (params["method"], params["moderate"], params["equal_var"]) == ("mixed", True, False)
    assert (params["n_paired"], params["n_unpaired"], params["n_not_converged"]) == (20, 1, 0)
    assert abs(params["rho"] - 0.4) < 0.1
    assert table.converged.all()
    assert ((table.pvals < 0.05) == (table.ci_low * table.ci_high > 0)).all()


@pytest.mark.parametrize(
    ("case", "keys", "weights"),
    [("one", "donor", None), ("nested", ["donor", "visit"], None), ("both", ["plate", "donor", "visit"], "w")],
)
def test_without_sharing_it_is_lmertest(case, keys, weights):
    values, w, obs, expected = (pd.read_csv(DATA / f"lmer/{n}.csv") for n in ("values", "weights", "samples", "tests"))
    adata = ad.AnnData(values.to_numpy(), obs=obs.rename(index=str), layers={"w": w.to_numpy()})
    options = {"covariates": ["time", "age"], "moderate": False, "weights": weights}
    ours = run(adata, "arm", subject_key=keys, reference=0, **options)
    theirs = expected[(expected.case == case) & (expected.term == "arm")]
    assert_allclose(ours[["logfoldchanges", "se"]], theirs[["effect", "se"]], atol=1e-5)
    assert_allclose(ours.df, theirs.df, rtol=1e-3)


def test_time_by_arm_is_a_t_test_of_the_changes():
    adata = study()
    adata.X += 5 * np.random.default_rng(1).normal(size=(12, 150))[np.arange(24) // 2]
    table = run(adata, interaction="arm", moderate=False, equal_var=True)
    change, arm = adata.X[1::2] - adata.X[::2], adata.obs.arm[::2]
    expected = stats.ttest_ind(change[arm == "B"], change[arm == "A"])
    assert_allclose(table.pvals[table.within == "B - A"], expected.pvalue, rtol=1e-4)


@pytest.mark.parametrize("moderate", [True, False])
def test_a_joint_test_of_two_levels_is_close_to_the_t_test(moderate):
    t, f = (run(study(), "arm", joint=joint, moderate=moderate, equal_var=True) for joint in (False, True))
    assert_allclose(f.pvals, t.pvals, rtol=1e-6)  # the design is balanced, so the effect does not depend on rho


@pytest.mark.parametrize(("donor_sd", "noise_sd"), [(1, 1), (2, 1), (1, 2)])
def test_group_factors_are_recovered(donor_sd, noise_sd):
    adata = study(24, 800, donor_sd=donor_sd, noise_sd=noise_sd)
    adata.X[np.random.default_rng(0).random(adata.shape) < 0.03] = np.nan
    run(adata, "arm")
    stored = adata.uns["de"]["params"]["group_factors"]
    found = [stored[name][1] / stored[name][0] for name in ("subject_factors", "factors")]
    for own, true in zip(found, [donor_sd**2, noise_sd**2], strict=True):  # the prior pulls them part of the way to 1
        assert true**0.5 / 1.2 < own < true * 1.2


@pytest.mark.parametrize("level", ["donor", "sample"])
def test_each_gene_may_have_its_own_variance_in_a_small_arm(level):
    adata, rng = study(18, 4000), np.random.default_rng(4)
    noise = rng.normal(size=(36, 4000))[np.arange(36) // 2 if level == "donor" else np.arange(36)]
    noisy = np.arange(4000) % 4 == 0
    adata.X += np.outer(adata.obs.arm == "B", noisy) * noise
    tables = [
        run(adata, "arm", equal_var=equal_var, interaction=None if level == "donor" else "time")
        for equal_var in (True, False)
    ]
    pooled, ours = (np.mean((t if level == "donor" else t[t.within == "t1 - t0"]).pvals[noisy] < 0.05) for t in tables)
    assert ours < 0.6 * pooled


def test_a_small_variable_group_keeps_the_error_rate():
    adata = study(15, 5000, donor_sd=2.5)
    with pytest.warns(AnalysisWarning, match="assumes equal variances"):
        assert np.mean(run(adata, "arm", equal_var=True).pvals < 0.05) > 0.08
    assert 0.04 < np.mean(run(adata, "arm").pvals < 0.05) < 0.06
    stored = adata.uns["de"]["params"]["group_factors"]
    assert stored["levels"] == ["A", "B"]
    noise, donors = (stored[name][1] / stored[name][0] for name in ("factors", "subject_factors"))
    assert noise == pytest.approx(1, rel=0.2)
    assert 2.5 < donors < 6.25
    assert "allowed to differ by arm" in cc.report.methods(adata)


@pytest.mark.parametrize("options", [{}, {"subject_key": ["donor", "run"]}])
def test_order_units_and_storage_do_not_matter(options):
    adata, rng = study(n_genes=60), np.random.default_rng(2)
    adata.X[rng.random(adata.shape) < 0.02] = np.nan
    adata.layers["w"] = rng.uniform(0.5, 2, adata.shape)
    options = {"weights": "w", "reference": "A", **options}
    expected = run(adata.copy(), "arm", **options).set_index("names").pvals
    other = adata[rng.permutation(24)][:, rng.permutation(60)].copy()
    other.layers["w"] *= 1e6
    values = other.X
    for matrix in (values, sparse.csr_matrix(values), da.from_array(values, chunks=(7, 25))):
        other.X = matrix
        assert_allclose(run(other, "arm", **options).pvals, expected[other.var_names], rtol=1e-4, equal_nan=False)


def test_the_reference_changes_only_the_sign():
    a, b = (run(study(donor_sd=2), "arm", reference=level) for level in "AB")
    assert_allclose(a[["scores", "ci_low"]], -b[["scores", "ci_high"]], atol=1e-5)


@pytest.mark.parametrize("groupby", ["arm", "time"])
def test_one_gene_fewer_changes_little(groupby):
    adata = study(n_genes=50)[3:].copy()
    whole, fewer = (run(part.copy(), groupby).scores.to_numpy()[:49] for part in (adata, adata[:, :49]))
    assert_allclose(fewer, whole, rtol=0.05, atol=0.02)


def test_a_single_gene_is_tested_about_as_by_reml():
    adata = study(n_genes=1)
    assert_allclose(run(adata).scores, run(adata.copy(), moderate=False).scores, rtol=0.1)


def test_subjects_that_never_repeat_are_left_out():
    adata = study()[::2].copy()
    with pytest.warns(AnalysisWarning, match="No subject in obs"):
        table = run(adata, "arm")
    assert adata.uns["de"]["params"]["method"] == "calibrated"
    assert_allclose(table.pvals, run(adata, "arm", subject_key=None).pvals)


def test_a_subject_that_is_the_batch():
    adata = study()
    adata.obs["day"] = adata.obs.donor
    assert_allclose(run(adata, batch_key="day").pvals, run(adata, batch_key="day", subject_key=None).pvals)
    with pytest.warns(AnalysisWarning, match="just as"):
        assert_allclose(run(adata, subject_key=["donor", "day"]).pvals, run(adata).pvals)


def test_two_donors():
    adata = study(n_genes=3000)[:4].copy()
    with pytest.warns(AnalysisWarning, match="only two subjects"):
        assert 0.035 < np.mean(run(adata).pvals < 0.05) < 0.065
    with pytest.raises(ValueError, match="Each group needs more than one subject"):
        run(adata, "arm")
    with pytest.raises(ValueError, match="within the subjects"):
        run(adata, covariates="run")


def test_refusals():
    adata = study(n_genes=60)
    with pytest.raises(ValueError, match="Each group needs more than one subject"):
        run(adata, "arm", subject_key="arm")
    with pytest.raises(ValueError, match="needs `subject_key`"):
        run(adata, subject_key=None, method="mixed")
    adata.layers["w"] = np.ones(adata.shape)
    adata.layers["w"][3, 7] = 0
    for equal_var in (True, False):
        with pytest.raises(ValueError, match="above zero, but are not for the genes '7'"):
            run(adata, weights="w", equal_var=equal_var)
    adata.obs.loc["s5", "donor"] = None
    with pytest.raises(ValueError, match=r"missing.*'s5'"):
        run(adata)
    assert "de" not in adata.uns


def test_too_many_crossed_levels_are_refused():
    adata = study(400, 2)
    adata.obs["other"] = ((np.arange(800) + 1) // 2).astype(str)
    with pytest.raises(ValueError, match="the limit is 300"):
        run(adata, subject_key=["donor", "other"])


def test_genes_that_do_not_converge_are_flagged():
    adata = study()
    adata.X[1::2, 4] = adata.X[::2, 4]
    with pytest.warns(AnalysisWarning) as caught:
        table = run(adata, "arm", moderate=False, equal_var=True)
    assert "did not converge for 1 genes ('4')" in str(caught[0].message)
    assert table.names[~table.converged].tolist() == table.names[table.pvals.isna()].tolist() == ["4"]
    assert adata.uns["de"]["params"]["n_not_converged"] == 1
    adata.X[1::2] = adata.X[::2]
    with pytest.raises(ValueError, match="copies"):
        run(adata, "arm")


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.filterwarnings("ignore:2 of 40 genes were not tested")
def test_comparisons_that_wait_for_a_second_pass_are_the_same(monkeypatch, joint):
    adata = study(n_genes=40)[1:].copy()
    adata.obs["dose"] = np.resize(["a", "b", "c", "b", "d"], adata.n_obs)
    adata.X[[2, 7], 3] = adata.X[adata.obs.dose == "c", 5] = np.nan
    adata.X[:, 6] = 1
    expected = run(adata, "dose", batch_key="run", joint=joint)
    monkeypatch.setattr("combatcor._engine.methods.mixed.MOST_GRID_VALUES", 0)
    pd.testing.assert_frame_equal(run(adata, "dose", batch_key="run", joint=joint), expected, rtol=1e-7)


@pytest.mark.parametrize("batch_key", [None, "donor"])
def test_more_comparisons_than_can_finish_are_refused(monkeypatch, batch_key):
    adata = study()
    monkeypatch.setattr("combatcor._engine.size.MAX_MULTIPLICATIONS", 1e6)
    with pytest.raises(
        ValueError, match=r"of 150 genes would take .* limit of 1e\+06.*give the subjects as .batch_key"
    ):
        run(adata, batch_key=batch_key)
    assert "de" not in adata.uns
