"""A formula gives the model that formulaic and R build."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import combatcor as cc

import textbook
from helpers import by_gene, close, corrected, refused, run, study

PLAIN = {"method": "one_step", "key": None}


def data():
    adata, rng = study(12), np.random.default_rng(5)
    adata.obs = adata.obs.assign(sex=rng.choice(["F", "M"], 48), dosed=rng.choice([2, 10], 48))
    return adata


def ols(adata, formula, weights):
    matrix = formulaic.model_matrix(formula, adata.obs)
    contrast = np.array([weights.get(name, 0.0) for name in matrix.columns])
    assert np.count_nonzero(contrast) == len(weights)
    return textbook.gls(adata.X, matrix.to_numpy(), np.eye(adata.n_obs), contrast)


@pytest.mark.parametrize(
    "terms",
    [
        "sex:age",
        "age:weight",
        "age + sex:age",
        "age + age:weight",
        "age * weight",
        "sex + sex:age + sex:age:weight",
        "sex:age + sex:weight + sex:age:weight",
        "dosed:age",
        "sex:dosed",
        "sex:dose",
        "sex + sex:dose:batch",
        "sex:np.log(age)",
    ],
)
def test_terms_without_their_main_effects(terms):
    adata, formula = data(), f"~ status + {terms}"
    close(run(adata, covariates=formula, **PLAIN)["pvals"], ols(adata, formula, {"status[T.treated]": 1})["pvals"])


def test_a_natural_spline():
    adata = data()
    expected = ols(adata, "~ status + cr(age, df=3, constraints='center')", {"status[T.treated]": 1})
    close(run(adata, covariates="~ status + cr(age, df=4)", **PLAIN)["pvals"], expected["pvals"], 1e-6)


def test_cell_means():
    adata, formula = data(), "~ 0 + status:sex"
    weights = {"status[treated]:sex[F]": 1, "status[control]:sex[F]": -1}
    cells = {
        f"{status}{sex}": (adata.obs["status"] == status) & (adata.obs["sex"] == sex)
        for sex in "FM"
        for status in ("treated", "control")
    }
    expected = textbook.gls(adata.X, np.column_stack(list(cells.values())) * 1.0, np.eye(48), np.array([1, -1, 0, 0]))
    found = run(adata, None, covariates=formula, contrast=weights, **PLAIN)
    close(found[["logfoldchanges", "pvals"]], expected[["logfoldchanges", "pvals"]])
    with refused(adata, "add up to zero"):
        run(adata, None, covariates=formula, contrast={"status[treated]:sex[F]": 1}, **PLAIN)


def test_a_transformed_variable_is_tested_under_its_own_name():
    adata = data()
    cc.tl.gls_de(adata, "age", covariates="~ I(age**2)", **PLAIN)
    assert set(cc.get.de_table(adata)["group"]) == {"I(age ** 2)"}
    close(
        by_gene(adata, group="age")["logfoldchanges"], ols(adata, "~ I(age**2)", {"I(age ** 2)": 1})["logfoldchanges"]
    )


@pytest.mark.parametrize("recorded", [False, True])
def test_an_effect_in_one_level_of_an_interaction_says_so(recorded):
    adata = corrected(data(), "~ status * sex") if recorded else data()
    with pytest.warns(cc.AnalysisWarning, match="effect in 'F' only.*interaction=.sex"):
        found = run(adata, method="one_step") if recorded else run(adata, covariates="~ status * sex", **PLAIN)
    assert set(found["within"]) == {"F"}


@pytest.mark.parametrize("numbers", [[1, 2, 3, 4], 204_000_000_000 + np.arange(16)])
def test_repeated_whole_numbers_are_a_slope_with_a_warning(numbers):
    adata = data()
    adata.obs["x"] = np.resize(numbers, 48)
    with pytest.warns(cc.AnalysisWarning, match="one slope.*category"):
        warned = run(adata, covariates="x", **PLAIN)
    close(run(adata, covariates="~ I(x)", **PLAIN)["pvals"], warned["pvals"])


@pytest.mark.parametrize(("first", "usual"), [("after", "before"), ("case", "control"), ("KO", "WT"), ("post", "pre")])
def test_a_baseline_that_comes_second(first, usual):
    adata = data()
    adata.obs["status"] = adata.obs["status"].map({"control": usual, "treated": first})
    with pytest.warns(cc.AnalysisWarning, match=f"reference=.{usual}"):
        default = run(adata, **PLAIN)
    with pytest.warns(cc.AnalysisWarning, match=f"reference=.{usual}"):
        cc.tl.de(adata, "status")
    close(run(adata, reference=usual, **PLAIN)["scores"], -default["scores"])


@pytest.mark.parametrize("covariates", [["status", "factors"], "~ status + factors"])
@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame.copy])
def test_covariates_from_obsm(covariates, form):
    adata = data()
    adata.obsm["factors"] = form(adata.obs[["age", "weight"]])
    expected = run(corrected(data(), ["status", "age", "weight"]))
    close(run(corrected(adata, covariates))["pvals"], expected["pvals"])


def test_a_failed_write_leaves_the_object_as_it_was(monkeypatch):
    adata = corrected(zeta=0.01)
    assign = pd.DataFrame.__setitem__

    def fail_once(frame, name, value):
        monkeypatch.setattr(pd.DataFrame, "__setitem__", assign)
        raise ValueError("no room")

    for key in ("combat_cor", "another"):
        with refused(adata, "no room"):
            monkeypatch.setattr(pd.DataFrame, "__setitem__", fail_once)
            corrected(adata, "dose", key_added=key)
