"""The stored call, run again, gives the same table."""

import numpy as np
import pandas as pd
import pytest

import combatcor as cc

from helpers import assert_same, counts, ignoring, round_trip, study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def repeats(tool, adata, *args, **options):
    """Run the stored call on the untouched input, with no other names than the two that it may use."""
    again, key = adata.copy(), options.get("key_added", tool.__name__)
    tool(adata, *args, **options)
    eval(adata.uns[key]["call"], {"cc": cc, "adata": again})
    assert_same(cc.get.de_table(again, key), cc.get.de_table(adata, key))
    assert again.uns[key]["call"] == adata.uns[key]["call"]
    return adata.uns[key]["call"]


def draw_call(rng):
    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    adata = one_of(study, counts)(60, int(rng.integers(100)))
    levels = one_of(
        np.array(["it's", 'a "b"', "c\\d"]),
        np.array([30, 2, 100]),
        np.array([0.1, 0.7, 2.5], dtype=np.float32),
        pd.to_datetime(["2020-03-01", "2020-01-01", "2021-01-01"]),
    )
    adata.obs["arm"] = pd.Categorical(levels[rng.permutation(np.repeat([0, 1, 2], [11, 16, 21]))])
    weights = pd.Series({"dose[T.d21]": rng.normal(), "dose[T.d14]": np.float32(rng.normal())})
    container = one_of(list, tuple, pd.Series, pd.Index, pd.Categorical)
    options = one_of(
        {"groupby": "arm", "reference": levels[1], "groups": container(levels[2:]), "joint": one_of(False, np.True_)},
        {"groupby": np.str_("arm"), "pairwise": True, "groups": container(levels[::-1])},
        {"groupby": "status", "interaction": "dose", "covariates": one_of(pd.Index, np.array, tuple)(["age"])},
        {"covariates": "dose", "contrast": one_of(weights, dict(weights), weights.to_numpy())},
        {"covariates": "~ dose + age", "contrast": [weights, pd.Series({"age": 1})], "joint": True},
    )
    mask = rng.random(48) < one_of(0.85, 0.97)
    adata.obs["keep"], by_name = mask, pd.Series(mask, adata.obs_names).iloc[::-1]
    options["mask_obs"] = one_of(None, "keep", mask, mask.tolist(), by_name)
    options |= one_of(
        {},
        {"batch_key": np.array(["batch"]), "method": one_of("combat_cor", "nygaard", "one_step")},
        {"weights": "weight", "min_count": np.float32(12.3), "key_added": "it's"},
        {"hidden": np.int64(1), "controls": rng.random(60) < one_of(0.4, 0.7)},
    )
    if rng.random() < 0.3 and options["mask_obs"] is not by_name:
        adata.obs_names = [f"s{i % 7}" for i in range(48)]
    return adata, options


@pytest.mark.parametrize("seed", range(40))
def test_any_stored_call_gives_the_same_table(seed):
    adata, options = draw_call(np.random.default_rng(seed))
    repeats(cc.tl.de, adata, **options)


def test_a_series_keeps_its_names_and_a_mask_is_given_by_name():
    adata, weights = study(), pd.Series({"dose[T.d21]": 1.0, "dose[T.d14]": -1.0})
    call = repeats(cc.tl.de, adata, covariates="dose", contrast=weights, mask_obs=adata.obs_names != "s05")
    assert "contrast={'dose[T.d21]': 1.0, 'dose[T.d14]': -1.0}" in call
    assert "mask_obs=~adata.obs_names.isin(['s05'])" in call


def test_controls_of_x_where_raw_is_tested():
    adata = counts(80)
    adata.raw = adata.copy()
    adata = adata[:, 70:20:-1].copy()
    repeats(cc.tl.de, adata, "status", use_raw=True, hidden=1, controls=np.arange(50) < 30)


def test_masks_of_cells(tmp_path):
    cells = cc.datasets.simulate_cells([[5, 4]], n_cell_types=1, n_cells=1600, n_genes=30)
    gone = cells.obs["sample"].iloc[0]
    call = repeats(cc.tl.pseudobulk_de, cells, "group", sample_key="sample", mask_obs=cells.obs["sample"] != gone)
    assert f"isin([{gone!r}])" in call

    cc.tl.pseudobulk_de(cells, "group", sample_key="sample", mask_obs=np.arange(cells.n_obs) % 2 == 0)
    call, again = cells.uns["pseudobulk_de"]["call"], round_trip(cells, tmp_path, "h5ad")[::-1].copy()
    assert len(call) < 200
    eval(call, {"cc": cc, "adata": again})
    assert_same(cc.get.de_table(again), cc.get.de_table(cells))


@pytest.mark.parametrize("covariates", ["de_hidden", ["age", "de_hidden"]])
@pytest.mark.parametrize("hidden", [None, 1])
def test_a_rerun_keeps_its_input(covariates, hidden):
    adata = study(80)
    cc.tl.de(adata, "status", hidden=2)
    factors = adata.obsm["de_hidden"].copy()
    repeats(cc.tl.de, adata, "status", covariates=covariates, hidden=hidden)
    assert_same(adata.obsm["de_hidden"], factors)


def test_a_rerun_keeps_the_input_of_another_test_and_drops_what_none_uses():
    adata = study(80)
    with ignoring(""):
        cc.tl.de(adata, "status", hidden=2)
        assert "de_hidden" not in cc.tl.de(adata, "status", copy=True).obsm
        cc.tl.de(adata, "dose", covariates="de_hidden", key_added="doses")
        assert "de_hidden" in cc.tl.de(adata, "status", copy=True).obsm


def test_a_rerun_that_replaces_its_own_layer_says_so():
    adata = study()
    cc.tl.de(adata, "dose")
    with pytest.warns(cc.AnalysisWarning, match="replaces its own input"):
        cc.tl.de(adata, "dose", layer="de_adjusted")
