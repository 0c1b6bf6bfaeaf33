"""The record says what was done: each comparison's samples, and why a sample cannot be used."""

import numpy as np
import pandas as pd
import pytest

import combatcor as cc
from combatcor._store.studies import read_studies

from helpers import counts, ignoring, refused, round_trip, study


def test_a_sample_that_only_the_filter_empties():
    adata = counts()
    adata.X[:, 0] = 0
    adata.X[3] = 0
    adata.X[3, 0] = 5000
    with refused(adata, "'s03' have counts only in genes that the filter drops, and none in the 59"):
        cc.tl.de(adata, "status")
    adata.X[3] = 0
    with refused(adata, "'s03' have an empty library"):
        cc.tl.de(adata, "status")


def uneven():
    adata = study()
    adata.obs["dose"] = np.repeat(["low", "mid", "top"], [9, 15, 24])
    adata.obs["sex"] = np.where(np.arange(48) % 3 == 0, "F", "M")
    return adata


def sides(adata):
    comparisons = read_studies(adata, "de")[0].record.hypothesis.comparisons
    return {(own.group, own.reference, own.within): (own.n_group, own.n_reference) for own in comparisons}


SIDES = [
    ({"reference": "mid"}, {("low", "mid", ""): (9, 15), ("top", "mid", ""): (24, 15)}),
    ({"pairwise": True, "groups": ["mid", "top"]}, {("top", "mid", ""): (24, 15)}),
    ({"joint": True}, {("dose", "low", ""): (39, 9)}),
    ({"joint": True, "groups": "top"}, {("dose", "low", ""): (24, 9)}),
    ({"joint": True, "groups": "low", "reference": "top"}, {("dose", "top", ""): (9, 24)}),
    ({"joint": True, "groups": "mid", "reference": "top"}, {("dose", "top", ""): (15, 24)}),
    ({"groupby": "age"}, {("age", "0", ""): (48, 0)}),
    ({"groups": "mid", "mask_obs": np.arange(48) > 1}, {("mid", "low", ""): (15, 7)}),
    ({"groups": "top", "covariates": "~ dose * sex"}, {("top", "low", "F"): (8, 3)}),
    (
        {"groups": "mid", "interaction": "sex"},
        {("mid", "low", "F"): (5, 3), ("mid", "low", "M"): (10, 6), ("mid", "low", "M - F"): (15, 9)},
    ),
]


@pytest.mark.parametrize(("options", "expected"), SIDES)
def test_each_comparison_has_its_own_samples(options, expected, tmp_path):
    adata = uneven()
    with ignoring(""):
        cc.tl.de(adata, **{"groupby": "dose", **options})
    assert sides(adata) == sides(round_trip(adata, tmp_path, "h5ad")) == expected

    # Format 2 had none of this. Without an interaction, its record shows the same.
    levels, entry = read_studies(adata, "de")[0].record.hypothesis.levels, adata.uns["de"]
    entry["format_version"], own = 2, entry["studies"]["0"]
    del own["levels"], own["held_at"], own["comparisons"]["n_group"], own["comparisons"]["n_reference"]
    assert sides(adata) == {labels: (0, 0) if labels[2] else sizes for labels, sizes in expected.items()}
    assert read_studies(adata, "de")[0].record.hypothesis.levels == levels


def test_a_group_of_one_sample_in_cell_types(tmp_path):
    bulk = counts()[:20].copy()
    bulk.obs = pd.DataFrame(
        {"donor": np.tile(list("abcdefghij"), 2), "type": np.repeat(["B", "T"], 10)}, bulk.obs_names
    ).assign(state=np.tile(np.repeat(["healthy", "mild", "severe"], [5, 4, 1]), 2))
    with ignoring(""):
        cc.tl.pseudobulk_de(bulk, "state", sample_key="donor", cell_type_key="type", min_cells=1)
    assert sum("'severe' of 'state' have one sample" in text for text in bulk.uns["pseudobulk_de"]["warnings"]) == 1
    cc.report.write(bulk, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count(">1 against 5</span></td>") == page.count(">4 against 5</span></td>") == 2


def test_a_side_of_one_sample_within_an_interaction():
    adata = uneven()[4:].copy()
    with ignoring(""):
        cc.tl.de(adata, "dose", reference="top", interaction="sex")
    assert any("levels 'low in F' of 'dose' have one sample" in text for text in adata.uns["de"]["warnings"])
