"""When ComBat+Cor warns. The suite turns any warning that a test does not expect into an error."""

import warnings

import numpy as np
import pytest

import combatcor as cc

from helpers import corrected, run, study


@pytest.mark.parametrize("design", ["tiny", "many", "pairs"])
def test_small_batches(design):
    adata = corrected(cc.datasets.simulate(design, n_genes=50), "group")
    with pytest.warns(UserWarning, match='batches are small.*method="calibrated"'):
        run(adata, "group")
    run(adata, "group", method="calibrated")


@pytest.mark.parametrize(
    ("correction", "test", "match"),
    [
        ({"ref_batch": "b2"}, {}, "reference batch"),
        ({"zeta": 1e-4}, {}, "`zeta`"),
        ({"covariates": "age"}, {"groupby": "age"}, "continuous"),
        ({"covariates": "age"}, {"groupby": None, "contrast": {"age": 10}}, "continuous"),
        ({"covariates": "dose"}, {"groupby": "dose", "reference": "d14", "groups": "d21"}, "neither is the baseline"),
        ({"covariates": "dose"}, {"groupby": None, "contrast": [1, -1]}, "neither is the baseline"),
    ],
)
def test_other_limits(correction, test, match):
    with pytest.warns(UserWarning, match=f"anti-conservative.*{match}"):
        run(corrected(**correction), **test)


def test_silent_on_the_bladder_and_johnson_designs():
    with warnings.catch_warnings(record=True) as caught:
        run(corrected(cc.datasets.bladder()))
        run(corrected(cc.datasets.simulate("johnson", n_genes=50), "group"), "group", reference="treated")
    assert not caught


def test_many_missing_values():
    adata = study()
    adata.X[::4, :10] = np.nan
    with pytest.warns(UserWarning, match="10 genes lack over a fifth"):
        run(corrected(adata))
