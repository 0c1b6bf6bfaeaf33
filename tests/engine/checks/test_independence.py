"""The warning about subjects that the model lacks is in proportion to the harm."""

import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc

from helpers import close, ignoring


def with_donors(rho, per_donor, *, paired=False):
    rng, donor = np.random.default_rng(0), np.arange(120) // per_donor
    group = np.arange(120) % 2 if paired else donor % 3 == 0
    shared = rng.normal(size=(donor.max() + 1, 3000))[donor]
    obs = pd.DataFrame({"group": np.where(group, "B", "A"), "donor": [f"d{i}" for i in donor]}).rename(index=str)
    adata = ad.AnnData(8 + np.sqrt(rho) * shared + np.sqrt(1 - rho) * rng.normal(size=(120, 3000)), obs=obs)
    with ignoring(""):
        cc.tl.de(adata, "group", values="log")
    findings = pd.DataFrame(adata.uns["de"]["studies"]["0"]["findings"]).query("about == 'donor'")
    return findings.iloc[0], (cc.get.de_table(adata)["pvals"] < 0.05).mean()


@pytest.mark.parametrize(("rho", "per_donor", "is_grave"), [(0.12, 2, False), (0.12, 10, True), (0.6, 3, True)])
def test_it_gives_the_rate_of_false_positives(rho, per_donor, is_grave):
    finding, rate = with_donors(rho, per_donor)
    close(int(re.search(r"about (\d+)% of unchanged genes", finding["advice"])[1]) / 100, rate, 0.1, atol=0.01)
    assert (finding["level"], finding["urgent"]) == ("warning", is_grave)


def test_ignored_pairs_cost_power():
    finding, rate = with_donors(0.5, 2, paired=True)
    assert rate < 0.02
    assert "p-values are too large" in finding["advice"]
    assert not finding["urgent"]
