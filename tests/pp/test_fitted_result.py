"""New samples reach the scale of a test's adjusted values, whatever its method and its kind of values."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import special

import combatcor as cc
from combatcor.cli import main

import textbook
from helpers import close, corrected, counts, refused, study

pytestmark = pytest.mark.filterwarnings("ignore::combatcor.AnalysisWarning")
FROM_LOGS = {
    "log": np.asarray,
    "tpm": np.exp2,
    "intensity": lambda x: 2 ** (x + 12),
    "beta": lambda x: special.expit(x - 8),
}


def of_kind(kind):
    if kind == "counts":
        return counts(200)
    adata = study()
    adata.X = FROM_LOGS[kind](adata.X)
    return adata


def fit(adata, **options):
    return cc.tl.de(adata, "status", **{"batch_key": "batch", "covariates": "age", **options}, copy=True)


def applied(new, fitted):
    return cc.pp.apply_correction(new, fitted, key="de", key_added="new", copy=True).layers["new"]


@pytest.mark.parametrize("kind", [*FROM_LOGS, "counts"])
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "combat_cor"}, {"method": "nygaard"}, {"batch_key": ["batch", "dose"]}, {"batch_key": None}],
    ids=str,
)
def test_tested_samples_come_out_as_they_did(kind, options):
    adata = of_kind(kind)
    fitted = fit(adata, values=kind, **options)
    close(applied(adata[3:10, ::-1].copy(), fitted), fitted.layers["de_adjusted"][3:10, ::-1])


@pytest.mark.parametrize("method", ["auto", "nygaard"])
def test_counts_of_another_depth_reach_the_same_scale(method):
    adata = counts(200)
    fitted, new = fit(adata, method=method), adata[:6].copy()
    new.X = new.X * 3
    new.X[:, :5] *= 50  # which moves the totals, and not the other genes
    gaps = (applied(new, fitted) - fitted.layers["de_adjusted"][:6])[:, 5:]
    assert np.abs(np.median(gaps, axis=1)).max() < 0.1


def test_a_new_batch_moves_to_the_mean_of_the_batches():
    adata = study()
    old, new = (adata[(adata.obs["batch"] == "b3") == side].copy() for side in (False, True))

    def covariates(part):
        return np.column_stack([part.obs["status"] == "treated", part.obs["age"]])

    coef = np.linalg.lstsq(np.hstack([textbook.dummies(old.obs["batch"], False), covariates(old)]), old.X)[0]
    expected = new.X - (new.X - covariates(new) @ coef[2:]).mean(axis=0) + coef[:2].mean(axis=0)
    close(applied(new, fit(old)), expected)


def test_after_combat_a_new_batch_is_adjusted_as_by_the_single_step():
    adata = study()
    adata.X[adata.obs["batch"] == "b1", 0] = 5  # ComBat cannot fit this gene, so only its means are moved
    old, new = (adata[(adata.obs["batch"] == "b3") == side].copy() for side in (False, True))
    found = applied(new, fit(old, method="combat_cor"))
    close(found[:, 0], applied(new, fit(old))[:, 0])
    cc.pp.apply_correction(new, corrected(old, ["status", "age"]))
    close(found[:, 1:], new.layers["combat_cor"][:, 1:])


def test_what_cannot_be_carried_over_is_said():
    adata = study(200)
    fitted = fit(adata, hidden=1)
    with pytest.warns(cc.AnalysisWarning, match="hidden factors are known for the tested samples only"):
        gaps = applied(adata, fitted) - fitted.layers["de_adjusted"]
    assert np.linalg.matrix_rank(gaps, 1e-8) == 1
    close(gaps.mean(axis=0), np.zeros(200))
    with refused(adata, "has lost samples"):
        cc.pp.apply_correction(adata, fitted[1:].copy(), key="de")


@pytest.mark.parametrize("make", [study, counts])
def test_the_two_commands_write_one_table(make, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make().write_h5ad("in.h5ad")
    run = "run in.h5ad --groupby status --batch batch --method auto --no-report --adjusted-table --out first"
    assert main(run.split()) == 0
    assert main(["apply", "in.h5ad", "--fitted", "first/adjusted.h5ad", "--out", "later"]) == 0
    first, later = (pd.read_table(f"{folder}/adjusted.tsv", index_col=0) for folder in ("first", "later"))
    close(later, first)
    close(ad.read_h5ad("later/adjusted.h5ad").layers["combat_cor"].T, first, 1e-5)
