import numpy as np
import pytest

import combatcor as cc

import textbook
from helpers import close, corrected, run, study


def gappy(covariates):
    adata = study()
    adata.X[[2, 7, 7], [0, 0, 1]] = np.nan
    return corrected(adata, covariates, cc.pp.remove_batch_effect)


def test_agrees_with_the_supplement():
    adata = gappy(["dose", "age"])
    result = run(adata, "dose", method="nygaard", joint=True)
    obs = adata.obs
    parts = np.column_stack([np.ones(48), obs["age"]]), textbook.dummies(obs["dose"]), textbook.dummies(obs["batch"])
    for gene, y in enumerate(adata.layers["combat_cor"].T):
        seen = ~np.isnan(y)
        close(result.iloc[gene][["scores", "pvals"]], textbook.nygaard(y[seen], *(part[seen] for part in parts)))


@pytest.mark.parametrize("options", [{}, {"joint": True}, {"moderate": True}, {"groupby": "age"}])
def test_equals_one_step_for_one_df(options):
    adata = gappy(["status", "age"])
    columns = ["scores", "pvals", "df"]
    close(run(adata, method="nygaard", **options)[columns], run(adata, method="one_step", **options)[columns])


def test_holds_five_percent_on_chained_groups():
    adata = cc.datasets.simulate(8 * np.eye(5) + 2 * np.eye(5, k=1), variance_effect="none", de_fraction=0)
    corrected(adata, "group", cc.pp.remove_batch_effect)
    assert 0.044 < np.mean(run(adata, "group", method="nygaard", joint=True)["pvals"] < 0.05) < 0.056
    assert 1 < adata.uns["gls_de"]["params"]["df_numerator"] < 4
    assert np.mean(run(adata, "group", method="naive", joint=True)["pvals"] < 0.05) > 0.5
