"""Awkward and bad input to the two corrections."""

import logging

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import combatcor as cc
from combatcor._matrix import jobs

from helpers import assert_same, close, corrected, ignoring, refused, round_trip, run, study

FUNCTIONS = pytest.mark.parametrize("function", [cc.pp.combat_cor, cc.pp.remove_batch_effect])


def same_as_plain(adata, plain=None, function=cc.pp.combat_cor, tolerance=1e-9, **kwargs):
    plain = corrected(plain, function=function)
    corrected(adata, function=function, **kwargs)
    close(adata.layers["combat_cor"], plain.layers["combat_cor"], tolerance)
    with ignoring("not tested"):
        close(run(adata)["scores"], run(plain)["scores"], 100 * tolerance)


@pytest.mark.parametrize("dtype", [object, str, "string", "category"])
def test_label_dtypes(dtype):
    adata = study()
    adata.obs = adata.obs.astype({"batch": dtype, "status": dtype})
    same_as_plain(adata)


@FUNCTIONS
@pytest.mark.parametrize("batches", [[1, 2, 30], [0.5, 1.0, 2.5]])
@pytest.mark.parametrize("levels", [[0, 1], [1, 2], [False, True], [0.0, 2.5]])
def test_numeric_labels(function, batches, levels):
    adata = study()
    adata.obs["batch"] = adata.obs["batch"].map(dict(zip(["b1", "b2", "b3"], batches, strict=True)))
    adata.obs["status"] = adata.obs["status"].map(dict(zip(["control", "treated"], levels, strict=True)))
    same_as_plain(adata, function=function)


def test_unused_categories_are_ignored():
    adata = study()
    adata.obs["batch"] = pd.Categorical(adata.obs["batch"], ["b0", "b1", "b2", "b3"])
    adata.obs["status"] = pd.Categorical(adata.obs["status"], ["gone", "control", "treated"])
    same_as_plain(adata)


def test_the_default_baseline_is_first_in_natural_order_and_is_logged(caplog):
    with caplog.at_level(logging.INFO, "combatcor"):
        adata = corrected(covariates="dose")
    assert adata.uns["combat_cor"]["coefficients"]["names"] == ["dose[T.d14]", "dose[T.d21]"]
    assert "against 'd7'" in caplog.text


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
@pytest.mark.parametrize("covariates", [["class", "âge (y)"], "~ `class` + `âge (y)`"])
def test_odd_names_work_and_survive_saving(tmp_path, kind, covariates):
    adata = study()
    adata.obs["run [id]"] = adata.obs.pop("batch") + " / é"
    adata.obs["class"] = adata.obs.pop("status").map({"control": "a-b (x)", "treated": "wt/KO [ü] 1:2"})
    adata.obs["âge (y)"] = adata.obs.pop("age")
    expected = run(corrected(covariates=["status", "age"]))["pvals"]
    close(run(corrected(adata, covariates, batch_key="run [id]"), "class")["pvals"], expected)
    loaded = round_trip(adata, tmp_path, kind, on_disk=True)
    pd.testing.assert_frame_equal(cc.get.de_table(loaded), cc.get.de_table(adata))
    assert loaded.uns["gls_de"]["names"].dtype.names == ("wt/KO [ü] 1;2",)
    close(run(loaded, "class")["pvals"], expected)


@pytest.mark.filterwarnings("ignore:.*names are not unique")
def test_repeated_names_work_by_position():
    adata = study()
    adata.obs_names, adata.var_names = ["s"] * 48, ["g"] * 40
    cc.tl.gls_de(corrected(adata), "status")
    close(cc.get.de_table(adata)["pvals"], np.sort(run(corrected())["pvals"]))


def read_only(values):
    values.flags.writeable = False
    return values


@FUNCTIONS
@pytest.mark.parametrize("form", [read_only, np.asfortranarray, sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array])
def test_storage_formats(function, form, monkeypatch):
    monkeypatch.setattr(jobs, "BLOCK", 300)  # several blocks
    plain = study()
    plain.X[plain.X < 6.5] = 0
    plain.X[[3, 40], [5, 5]] = np.nan
    adata = ad.AnnData(form(plain.X.copy()), obs=plain.obs, var=plain.var)
    same_as_plain(adata, plain, function)
    np.testing.assert_array_equal(sparse.csr_matrix(adata.X).toarray(), plain.X)


@pytest.mark.parametrize("strip", [7, 100])
def test_threads_strips_and_bands_change_nothing(strip, monkeypatch):
    adata = study()
    adata.X[3, 4] = np.nan
    plain = corrected(adata.copy())
    for module in ("_matrix.jobs", "_core.tiles"):
        monkeypatch.setattr(f"combatcor.{module}.n_threads", lambda: 3)
    monkeypatch.setattr(jobs, "THREADED", 1)
    monkeypatch.setattr(jobs, "_STRIP", strip)
    close(corrected(adata).layers["combat_cor"], plain.layers["combat_cor"], 1e-12)
    close(run(adata)["pvals"], run(plain)["pvals"])


def test_float32_stays_float32_and_integers_become_float64():
    adata = study()
    adata.X = adata.X.astype(np.float32)
    same_as_plain(adata, tolerance=1e-6)
    assert adata.layers["combat_cor"].dtype == np.float32
    plain, adata = study(), study()
    plain.X = plain.X.round()
    adata.X = plain.X.astype(np.uint8)
    same_as_plain(adata, plain)
    assert adata.layers["combat_cor"].dtype == np.float64


def test_a_layer_with_no_x():
    plain = study()
    adata = ad.AnnData(obs=plain.obs, var=plain.var, layers={"logs": plain.X})
    with refused(adata, "X is None.*logs"):
        corrected(adata)
    same_as_plain(adata, layer="logs")


def test_a_view_leaves_its_parent_unchanged():
    parent = study()
    view = parent[:40, :30]
    same_as_plain(view, study()[:40, :30].copy())
    assert_same(parent, study())


def test_copy_and_inputs_are_left_alone():
    adata = study()
    result = cc.pp.combat_cor(adata, "batch", covariates="status", copy=True)
    assert_same(adata, study())
    pd.testing.assert_frame_equal(result.obs, adata.obs)
    np.testing.assert_array_equal(result.X, adata.X)
    assert "gls_de" in cc.tl.gls_de(result, "status", copy=True).uns
    assert "gls_de" not in result.uns


def test_a_rerun_leaves_nothing_stale():
    adata = corrected(corrected(), (), cc.pp.remove_batch_effect)
    assert set(adata.varm) == {"combat_cor_scale", "combat_cor_shift", "combat_cor_check"}


@pytest.mark.parametrize("formula", ["~ status + age", "~ status * age", "~ status + poly(age, 2)"])
@pytest.mark.parametrize(("origin", "unit"), [(2000, 365), (0, 1e-9), (-1e9, 1e7)])
def test_units_and_origin_of_a_covariate_do_not_matter(formula, origin, unit):
    adata = study()
    adata.obs["age"] = origin + unit * adata.obs["age"]
    for options in ({"method": "calibrated"}, {}):
        close(
            run(corrected(adata, formula), **options)["pvals"],
            run(corrected(covariates=formula), **options)["pvals"],
            atol=0,
        )


def test_a_formula_transforms_then_centres():
    adata = study()
    adata.obs["log_age"] = np.log(adata.obs["age"]) + 100
    adata.obs["day"] = adata.obs["dose"].str[1:].astype(int)
    expected = run(corrected(adata, "~ status * log_age + dose"))["pvals"]
    close(run(corrected(adata, "~ status * np.log(age) + C(day)"))["pvals"], expected)


def test_a_batch_of_one_forces_mean_only():
    adata = study()
    adata.obs.loc["s00", "batch"] = "solo"
    with pytest.warns(UserWarning, match="'solo'.*one sample") as caught:
        corrected(adata)
    assert caught[0].filename.endswith("helpers.py")
    assert adata.uns["combat_cor"]["params"]["mean_only"]
    with refused(adata, "'solo' has one sample"):
        corrected(adata, ref_batch="solo")


@FUNCTIONS
def test_warns_on_counts(function):
    adata = study()
    adata.X = np.round(2**adata.X)
    with pytest.warns(UserWarning, match="raw counts.*log_cpm"):
        corrected(adata, function=function)


@pytest.mark.parametrize("layer", [None, "combat_cor"])
def test_warns_on_adjusted_values(layer):
    adata = corrected()
    adata.X = adata.layers["combat_cor"].copy()
    with pytest.warns(UserWarning, match="already adjusted"):
        corrected(adata, layer=layer, key_added="again")


def test_warns_when_numbered_labels_are_fitted_as_a_slope():
    adata = study()
    adata.obs["plate"] = np.arange(48) % 4
    with pytest.warns(UserWarning, match="'plate'.*one slope"):
        corrected(adata, ["status", "plate"])


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"batch_key": "btach"}, "btach.*from 'batch'"),
        ({"batch_key": ["batch", "dose"]}, "remove_batch_effect"),
        ({"covariates": ["statu"]}, "statu.*from 'status'"),
        ({"covariates": "~ statu"}, "statu.*from 'status'"),
        ({"covariates": "~ np.log(agee)"}, "agee.*from 'age'"),
        ({"covariates": "~ status +"}, "Cannot read the formula"),
        ({"covariates": "~ status + (1 | dose)"}, "formula"),
        ({"covariates": "~ np.log(age - 50)"}, "missing or infinite for the samples"),
        ({"covariates": "~ np.log(status)"}, "Cannot evaluate"),
        ({"covariates": "~ C(dose, contr.sum)"}, "`reference`"),
        ({"covariates": ["status", "batch"]}, "confounded with 'batch'"),
        ({"covariates": "~ C(dose) + status:dose"}, "Write it one way"),
        ({"covariates": "~ status + I(age^2)"}, r"exclusive or.*age \*\* 2"),
        ({"covariates": "~ status + bs(age, df=1100)"}, "1,100 coefficients"),
        ({"covariates": 3}, "list of names"),
        ({"layer": "nope"}, "Unknown layer 'nope'"),
        ({"prior": "parametrc"}, "from 'parametric'"),
        ({"reference": {"status": "contrl"}}, "from 'control'"),
        ({"reference": {"dose": "d7"}}, "from 'status'"),
        ({"reference": "control"}, "must map columns"),
        ({"ref_batch": "b9"}, "b9.*'b1'"),
        ({"zeta": 0}, "`zeta`"),
        ({"zeta": -1}, "`zeta`"),
        ({"zeta": np.nan}, "`zeta`"),
        ({"zeta": "0.1"}, "`zeta`"),
        ({"mask_var": [0, 1]}, "`mask_var`"),
        ({"mask_var": np.arange(40) < 1}, "Too few genes"),
        ({"key_added": "a/b"}, "slashes"),
    ],
)
def test_bad_arguments(options, match):
    adata = study()
    with refused(adata, match):
        corrected(adata, **options)


@FUNCTIONS
@pytest.mark.parametrize(
    ("column", "values", "match"),
    [
        ("batch", lambda obs: obs["batch"].where(obs.index != "s05"), "'batch'.*missing.*'s05'"),
        ("status", lambda obs: obs["status"].where(obs.index != "s07", " "), "'status'.*missing.*'s07'"),
        ("age", lambda obs: obs["age"].where(obs.index != "s09"), "'age'.*missing.*'s09'"),
        ("batch", lambda obs: "only", "only one batch"),
        ("status", lambda obs: "same", "only one level"),
        ("status", lambda obs: obs["batch"] == "b1", r"status\[T.True\]' is confounded with 'batch'"),
        (
            "age",
            lambda obs: obs["batch"].map({"b1": 0.1, "b2": 0.7, "b3": 1e4}),
            "'age' is confounded with 'batch'",
        ),
        ("age", lambda obs: 3 - 2 * obs["weight"], "'weight' is confounded with 'age',"),
        ("batch", lambda obs: obs.index, "48 levels for 48 samples"),
        ("status", lambda obs: obs.index, "48 levels for 48 samples"),
    ],
)
def test_bad_designs(function, column, values, match):
    adata = study()
    adata.obs[column] = values(adata.obs)
    with refused(adata, match):
        corrected(adata, ["status", "age", "weight"], function)


@FUNCTIONS
def test_bad_data(function):
    adata = study()
    adata.X[4, [3, 9]] = [-np.inf, np.inf]
    adata.X[5, 3] = np.nan
    with refused(adata, r"'g3', 'g9'.*log\(0\)"):
        corrected(adata, function=function)
    for empty in (study()[:0].copy(), study()[:, :0].copy()):
        with refused(empty, "empty"):
            corrected(empty, function=function)
    adata = study()[:3].copy()
    adata.obs["batch"], adata.obs["status"] = ["a", "a", "b"], ["x", "y", "x"]
    with refused(adata, "no residual degrees"), ignoring("one sample"):
        corrected(adata, function=function)
    with pytest.raises(TypeError, match="Expected an AnnData"):
        function(study().to_df(), "batch")
