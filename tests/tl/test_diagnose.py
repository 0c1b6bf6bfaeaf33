import numpy as np
import pandas as pd
import pytest

import combatcor as cc

import textbook
from helpers import close, corrected, ignoring, refused, round_trip, run, study


def diagnosed(adata, groupby="group", **options):
    cc.tl.diagnose(adata, groupby, **options)
    return cc.get.diagnosis(adata)


@pytest.mark.parametrize(
    ("design", "variance_effect", "options", "advice"),
    [
        ("unbalanced", "small", {}, "ComBat+Cor or"),
        ("unbalanced", "large", {}, "effects are large"),
        ("unbalanced", "none", {"mean_only": True, "zeta": 0.001}, "ComBat+Cor or"),
        ("unbalanced", "small", {"ref_batch": "batch3"}, "ComBat+Cor or"),
        ("pairs", "small", {}, "is balanced"),
    ],
)
def test_predicts_the_error_rates_of_a_study_with_known_truth(design, variance_effect, options, advice):
    adata = corrected(cc.datasets.simulate(design, variance_effect=variance_effect), "group", **options)
    found = diagnosed(adata)
    for method in ("combat_cor", "naive", "one_step", "calibrated"):
        with ignoring("anti-conservative"):
            actual = np.mean(run(adata, "group", method=method)["pvals"][~adata.var["is_de"]] < 0.05)
        assert found.methods.loc[method, "false_positive_rate"] == pytest.approx(actual, abs=0.005, rel=0.1)
        assert method != found.recommendation or actual < 0.06
    assert advice in found.paper
    close(found.zeta.loc[adata.uns["combat_cor"]["params"]["zeta"]], found.methods.loc["combat_cor"])
    if variance_effect == "large":
        assert found.recommendation == "calibrated"
        assert "not peer-reviewed" in found.reason


def test_effect_sizes_are_net_of_sampling_noise():
    adata = cc.datasets.simulate(mean_effect="none", variance_effect="none")
    found = diagnosed(corrected(adata, "group"), n_genes=500)
    assert found.mean_effect < 0.1  # the raw batch means spread by 0.4
    assert found.variance_effect < 1.03

    rng, batch = np.random.default_rng(0), adata.obs["batch"].cat.codes
    adata.X = (
        rng.normal(0, 0.8, (5, 20_000))[batch]
        + rng.normal(size=adata.shape) * np.exp(rng.normal(0, 0.2, (5, 20_000)))[batch]
    )
    found = diagnosed(corrected(adata, "group"), n_genes=500)
    assert found.mean_effect == pytest.approx(0.8, rel=0.1)
    assert found.variance_effect == pytest.approx(np.exp(0.2), rel=0.02)


def test_design_summary_in_closed_form():
    found = diagnosed(corrected(cc.datasets.simulate("tiny", n_genes=100), "group"), n_genes=100)
    assert found.design.to_numpy().tolist() == [[1, 3], [3, 1]]
    close(found.inflation, [4 / 3])
    close(found.effective_n, 6)


@pytest.mark.parametrize("groupby", ["dose", "age"])
@pytest.mark.parametrize(
    "options", [{"prior": "nonparametric"}, {"function": cc.pp.remove_batch_effect, "batch_key": ["batch", "weight"]}]
)
def test_other_designs_and_saving(groupby, options, tmp_path):
    adata = study()
    adata.X[0, 0], adata.X[:, 1] = np.nan, 0
    adata.obs["dose"] = adata.obs["dose"] + "<b>"
    found = diagnosed(corrected(adata, ["dose", "age"], **options), groupby, n_genes=3000)
    assert found.design.sum().tolist() == [14, 18, 16]
    assert 0.035 < found.methods.loc["calibrated", "false_positive_rate"] < 0.065
    assert "<b>" not in found._repr_html_()
    if groupby == "dose" and "prior" in options:
        tested, age = textbook.dummies(adata.obs["dose"]), adata.obs["age"]
        naive = tested.T @ textbook.annihilator(np.column_stack([np.ones(48), age])) @ tested
        full = (
            tested.T
            @ textbook.annihilator(np.column_stack([textbook.dummies(adata.obs["batch"], False), age]))
            @ tested
        )
        close(found.inflation.sum(), np.trace(np.linalg.solve(full, naive)))
    for kind in ("h5ad", "zarr"):
        assert repr(cc.get.diagnosis(round_trip(adata, tmp_path, kind))) == repr(found)


def test_the_seed_decides_the_result():
    adata = corrected()
    first, again, other = (diagnosed(adata, "status", n_genes=1000, rng=seed).methods for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)


def test_refusals():
    adata = corrected()
    for part, options, match in [
        (adata, {"groupby": "dose"}, "not preserved"),
        (adata, {"n_genes": 5}, "`n_genes`"),
        (adata[:30].copy(), {}, "all the samples"),
        (adata[:, :5].copy(), {}, "5 adjusted genes"),
        (study(), {}, "Run `pp.combat_cor`"),
    ]:
        with refused(part, match):
            cc.tl.diagnose(part, **{"groupby": "status", **options})
    with refused(adata, "Run `tl.diagnose`"):
        cc.get.diagnosis(adata)
