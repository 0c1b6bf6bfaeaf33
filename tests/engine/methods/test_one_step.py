"""The one-step test and its moderation, against limma."""

import numpy as np
import pandas as pd
import pytest

import textbook
from helpers import close, corrected, from_files, run, table

LIMMA = table("r/limma_expected.csv", index_col=None)


@pytest.mark.parametrize("data", ["complete", "missing", "equal"])
@pytest.mark.parametrize(("name", "weights"), [("none", None), ("sample", "weight"), ("value", "precision")])
@pytest.mark.parametrize("after_combat", [False, True])
def test_agrees_with_limma(data, name, weights, after_combat):
    expected = LIMMA[(LIMMA["input"] == data) & (LIMMA["weights"] == name)]
    adata = from_files(f"r/limma_{data}.csv")
    adata.layers["precision"] = table("r/limma_weights.csv").to_numpy()
    options = {"method": "one_step", "weights": weights}
    if after_combat:
        corrected(adata, ["group", "age"]).X = None
    else:
        options |= {"key": None, "covariates": ["age", "batch"]}

    close(
        run(adata, "group", groups="b", **options)[["logfoldchanges", "scores", "df"]],
        expected[["effect", "t", "df"]],
    )
    moderated = run(adata, "group", groups="b", moderate=True, **options)
    theirs = expected[["moderated_t", "moderated_p", "moderated_fdr", "ci_low"]]
    close(moderated[["scores", "pvals", "pvals_adj", "ci_low"]], theirs, 1e-6, atol=0)
    if data != "missing" and name != "value":  # limma's F is approximate when genes differ in design
        joint = run(adata, "group", joint=True, moderate=True, **options)
        close(joint[["scores", "pvals"]], expected[["F", "F_p"]], 1e-6, atol=0)
    if not after_combat:
        options["covariates"] = ["group", "batch"]
    close(run(adata, "age", **options)["scores"], expected["t_age"])


def test_the_joint_test_is_exact_with_weights_and_gaps():
    adata = from_files("r/limma_missing.csv")
    adata.layers["precision"] = weights = table("r/limma_weights.csv").to_numpy()
    result = run(adata, "group", joint=True, method="one_step", key=None, covariates="batch", weights="precision")
    design = np.column_stack([textbook.dummies(adata.obs["group"]), textbook.dummies(adata.obs["batch"], False)])
    expected = [textbook.gls(adata.X[:, [g]], design, np.diag(1 / weights[:, g]), np.eye(5)[:2]) for g in range(40)]
    close(result["pvals"], pd.concat(expected)["pvals"], atol=0)
