"""What is advised about a column that the model lacks, where samples that share it are alike."""

import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc

from helpers import close, ignoring


def alike(clusters, **columns):
    random = np.random.default_rng(0)
    values = 8 + random.normal(size=(clusters.max() + 1, 300))[clusters] + random.normal(size=(len(clusters), 300))
    return ad.AnnData(values, obs=pd.DataFrame(columns, index=[f"s{i}" for i in range(len(clusters))]))


def advice(adata, groupby):
    with pytest.warns(cc.AnalysisWarning, match="are alike") as caught:
        cc.tl.de(adata, groupby, method="one_step")
    return [str(warning.message) for warning in caught if "are alike" in str(warning.message)]


@pytest.fixture
def donors():
    donor = np.repeat(np.arange(9), [3, 2, 3, 4, 2, 3, 3, 2, 3])
    cells = np.array([812, 95, 430, 1203, 77, 650, 318, 2011, 154])[donor]
    return alike(donor, group=np.resize(list("aab"), 25), n_cells=cells, patient=[f"p{i}" for i in donor])


def test_a_measurement_is_not_offered_as_the_subject(donors):
    del donors.obs["patient"]
    (text,) = advice(donors, "group")
    assert 'subject_key="n_cells"' not in text
    assert "name the column that says which in `subject_key`" in text
    assert "If the numbers are a measurement, add it to `covariates`" in text


def test_the_labels_behind_a_repeated_measurement_are_named(donors):
    (text,) = advice(donors, "group")
    assert text.endswith('Pass `subject_key="patient"`.')


@pytest.mark.parametrize("tested", ["lineage", "stimulated_b", "size"])
def test_what_is_tested_is_not_offered_as_a_batch(tested):
    kind = np.repeat(np.arange(4), [9, 7, 8, 6])
    columns = {
        "lineage": np.where(kind < 3, "lymphoid", "myeloid"),
        "stimulated_b": np.where(kind > 0, "other", np.resize(["B, resting", "B, stimulated"], 30)),
        "size": np.array([7.5, 8.1, 9.4, 15.2])[kind],
    }
    (text,) = advice(alike(kind, cell_type=np.array(["B", "T", "NK", "Mono"])[kind], x=columns[tested]), "x")
    assert "'cell_type'" in text
    assert "What is tested follows from it, so it cannot be removed" in text
    assert "batch_key" not in text


def test_a_batch_that_crosses_the_groups_is_still_offered_as_one():
    run = np.repeat(np.arange(4), [9, 7, 8, 6])
    (text,) = advice(alike(run, run=np.array(list("wxyz"))[run], group=np.resize(list("aab"), 30)), "group")
    assert "Add it to `batch_key` or `covariates`" in text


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
