"""What the test has allowed for is a note, and what the user must decide is a warning."""

import re

import anndata as ad
import numpy as np
import pytest
from scipy import stats

import combatcor as cc
from combatcor._engine.checks.hidden import _pvalue
from combatcor._store.migrations import migrated

from helpers import DATA, close, counts, ignoring


def verdict(adata, folder):
    """Give the report's colour, and the level of each check that found something."""
    cc.tl.diagnose(adata, n_genes=1000)
    cc.report.write(adata, folder / "report.html", force=True)
    colour = re.search(r'class="card verdict (\w+)"', (folder / "report.html").read_text(encoding="utf-8"))[1]
    return colour, cc.get.diagnosis(adata).findings[["check", "level"]].to_numpy().tolist()


def plain(sizes, sds=1, n_genes=500, seed=0):
    noise = np.random.default_rng(seed).normal(size=(sum(sizes), n_genes))
    return ad.AnnData(8 + noise * np.reshape(sds, (-1, 1)), obs={"group": np.repeat(["a", "b"], sizes)})


def test_unequal_variances_are_a_note_where_the_test_allows_for_them(tmp_path):
    adata = plain((10, 6), [1] * 10 + [1.7] * 6)
    cc.tl.de(adata, "group")
    assert verdict(adata, tmp_path) == ("good", [["group_variance", "note"]])
    assert "holds its error rate" in cc.get.diagnosis(adata).reason
    assert "Note: group variance" in repr(cc.get.diagnosis(adata))
    assert "times the variance of" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.warns(cc.AnalysisWarning, match="assumes equal variances"):
        cc.tl.de(adata, "group", equal_var=True)
    assert verdict(adata, tmp_path) == ("stop", [["group_variance", "warning"]])


def test_a_study_too_small_to_check_for_donors_says_so(tmp_path):
    adata = plain((3, 2))
    cc.tl.de(adata, "group")
    assert verdict(adata, tmp_path) == ("good", [["few_samples", "note"]])
    assert "too few to check that they are independent" in (tmp_path / "report.html").read_text(encoding="utf-8")
    adata = plain((4, 2))
    cc.tl.de(adata, "group")
    assert verdict(adata, tmp_path) == ("good", [])


def test_uneven_depth_is_a_note_where_the_test_allows_for_it(tmp_path):
    adata = counts(300)
    shares = np.where(adata.obs["status"] == "treated", 0.25, 1)
    shares[np.argmin(shares)] = 0.02
    adata.X = np.random.default_rng(0).binomial(adata.X.astype(int), shares[:, None])
    cc.tl.de(adata, "status", batch_key="batch")
    assert verdict(adata, tmp_path) == ("good", [["depth", "note"]] * 2)
    with pytest.warns(cc.AnalysisWarning, match="median library size|tenth of the median"):
        cc.tl.de(adata, "status", batch_key="batch", method="one_step")
    assert verdict(adata, tmp_path) == ("check", [["depth", "warning"]] * 2)


def test_one_bad_sample_warns_among_twelve_and_is_noted_among_sixty(tmp_path):
    few, many = (plain((n // 3, n - n // 3), [np.sqrt(6)] + [1] * (n - 1), 2000) for n in (12, 60))
    with pytest.warns(cc.AnalysisWarning, match="'0' lies far.*mask_obs"):
        cc.tl.de(few, "group")
    cc.tl.de(many, "group")
    for adata, colour, level in ((few, "check", "warning"), (many, "good", "note")):
        found, levels = verdict(adata, tmp_path)
        assert (found, dict(levels)["outlier"]) == (colour, level)
        assert cc.get.diagnosis(adata).findings.set_index("check")["figure"]["outlier"] == pytest.approx(6, rel=0.15)


def test_constant_genes_leave_the_rest_green(tmp_path):
    adata = plain((5, 7))
    adata.X[:, :3] = 0
    with pytest.warns(cc.AnalysisWarning, match="3 of 500 genes were not tested"):
        cc.tl.de(adata, "group")
    assert verdict(adata, tmp_path) == ("good", [])
    assert "3 of 500 genes were not tested" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_two_factors_that_each_lean_a_little_warn_together(tmp_path):
    adata, rng = plain((20, 20), n_genes=600), np.random.default_rng(1)
    labels = np.repeat([-1, 1], 20)
    apart = np.linalg.qr(np.column_stack([np.ones(40), labels, rng.normal(size=(40, 2))]))[0][:, 2:] * np.sqrt(40)
    loadings, noise = rng.normal(0, 0.7, (2, 600)), adata.X
    for lean, expected in ((0, ("good", None)), (0.4, ("check", "warning"))):
        adata.X = noise + (np.sqrt(1 - lean**2) * apart + lean * labels[:, None]) @ loadings
        with ignoring("A pattern that"):
            cc.tl.de(adata, "group")
        colour, levels = verdict(adata, tmp_path)
        assert (colour, dict(levels).get("hidden_factor")) == expected


def test_random_labels_lean_as_often_as_the_check_expects():
    close(_pvalue(np.array([0.3]), np.array([0.5]), 1, 18), 2 * stats.t.sf(0.5 * np.sqrt(18 / 0.75), 18))
    leans = np.sqrt(np.random.default_rng(0).beta(1, 9, (4000, 3)))
    chances = np.array([_pvalue(np.array([0.4, 0.2, 0.1]), own, 2, 18) for own in leans])
    assert 0.04 < np.mean(chances < 0.05) < 0.06


def test_the_findings_of_an_older_file_get_levels():
    entry = ad.read_h5ad(DATA / "formats/version_2.h5ad").uns["diagnose_de"]
    entry["findings"] = {"check": ["group_variance", "group_variance", "outlier"], "urgent": [False, True, False]}
    assert migrated(entry, 3)["findings"]["level"] == ["note", "warning", "warning"]
