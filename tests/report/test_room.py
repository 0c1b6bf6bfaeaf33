"""Many comparisons or cell types: all that differs is there, and the page says what else is not."""

import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

import combatcor as cc
from combatcor.report import _room

from helpers import close, ignoring
from reader import assert_gene_is_shown, dots, in_window, numbers, pixels_of, sample_values, saved_genes

COLUMNS = ["logfoldchanges", "ci_low", "ci_high", "logfoldchanges_shrunk", "means"]


@pytest.fixture(scope="module")
def pairs():
    """Eight uneven groups, and so 28 comparisons."""
    adata = cc.datasets.simulate([[3, 2, 3, 4, 2, 3, 3, 2], [2, 3, 2, 2, 3, 2, 4, 3]], n_genes=2000)
    rng, codes = np.random.default_rng(1), pd.factorize(adata.obs["group"])[0]
    adata.X[:, :300] += rng.normal(0, 1, (8, 300))[codes]
    cc.tl.de(adata, "group", batch_key="batch", pairwise=True)
    cc.tl.diagnose(adata, n_genes=1000)
    parts = cc.get.de_table(adata).groupby(["group", "reference"], observed=True, sort=False)
    return adata, {f"{group} against {reference}": part for (group, reference), part in parts}


@pytest.fixture(scope="module")
def types():
    """30 cell types, each with genes and samples that others lack."""
    rng, parts = np.random.default_rng(2), {}
    for i in range(30):
        n = 7 + i % 4
        obs = pd.DataFrame({"sample": [f"s{k}" for k in range(n)], "group": np.resize(["a", "b", "b"], n)})
        logs = rng.uniform(3, 8, 300) + np.outer(obs["group"] == "b", rng.normal(0, 2, 300) * (rng.random(300) < 0.1))
        values = rng.poisson(2 ** (logs + rng.normal(0, 0.3, (n, 300)))) * (np.arange(300) % 30 != i)
        parts[f"type {i}"] = ad.AnnData(values, obs=obs.set_axis(obs["sample"] + f"_{i}").rename_axis(None))
    adata = ad.concat(parts, label="cell_type")
    adata.var_names = [f"g{i}" for i in range(300)]
    with ignoring(""):
        cc.tl.pseudobulk_de(adata, "group", sample_key="sample", cell_type_key="cell_type", min_cells=1)
    cc.tl.diagnose(adata, n_genes=1000)
    parts = cc.get.de_table(adata).groupby("cell_type", observed=True, sort=False)
    return adata, {f"{label}, b against a": part for label, part in parts}


def assert_rows(saved, expected):
    assert list(saved["names"]) == list(expected["names"])
    assert list(saved["call"].notna()) == list(expected["pvals_adj"] < 0.05)
    close(saved[COLUMNS], expected[COLUMNS], 1e-5, atol=0)
    close(saved[["pvals", "pvals_adj"]], expected[["pvals", "pvals_adj"]], 6e-4, atol=0)


def assert_plots_are_true(browser, table):
    """Each gene has a dot of its colour at its place, and each dot a gene. A dot is 3.5 pixels wide."""
    is_called, effects = table["pvals_adj"] < 0.05, table["logfoldchanges"]
    colours = [table[~is_called], table[is_called & (effects < 0)], table[is_called & (effects > 0)]]
    for plot in ("volcano", "ma"):
        for drawn, rows in zip(dots(browser, plot), colours, strict=True):
            assert bool(len(drawn)) == bool(len(rows))
            if len(rows):
                true = pixels_of(browser, plot, rows)
                assert max(KDTree(a).query(b)[0].max() for a, b in [(true, drawn), (drawn, true)]) < 1.75


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count"), [("pairs", 28), ("types", 30)])
def test_the_overview_leads_to_every_comparison_with_all_its_genes(browser, tmp_path, request, name, count):
    adata, tables = request.getfixturevalue(name)
    cc.report.write(adata, tmp_path / "report.html")
    browser.open(tmp_path / "report.html")
    assert len(tables) == count
    assert in_window(browser, "#overview")
    assert not browser.texts("#omissions")
    assert browser.texts("#overview td b") == [str((table["pvals_adj"] < 0.05).sum()) for table in tables.values()]
    for index, (title, table) in enumerate(tables.items()):
        browser.click(f"[data-comparison='{index}']")
        assert browser.texts("#results") == [f"Results: {title}"]
        assert in_window(browser, "#results")
        assert_gene_is_shown(browser, table.iloc[0])
        assert_plots_are_true(browser, table)
        assert not browser.faults()
        assert_rows(saved_genes(browser, tmp_path), table)


@pytest.mark.parametrize("name", ["pairs", "types"])
def test_a_gene_has_its_effect_in_every_comparison(browser, tmp_path, request, name):
    adata, tables = request.getfixturevalue(name)
    cc.report.write(adata, tmp_path / "report.html")
    browser.open(tmp_path / "report.html")
    browser.type("#search", gene := adata.var_names[34])
    expected = pd.concat(table.set_index("names").reindex([gene]) for table in tables.values())
    is_tested = expected["pvals"].notna().to_numpy()
    assert list(np.flatnonzero(~is_tested)) == ([4] if name == "types" else [])
    assert browser.texts("#effects td.small") == ["not tested"] * (~is_tested).sum()
    shown = [numbers(" ".join(browser.texts(f"#effects td:nth-child({i})"))) for i in (3, 4)]
    close(shown[0], expected["logfoldchanges"][is_tested], 0, atol=0.00501)
    close(shown[1], expected["pvals_adj"][is_tested], 0.05, atol=0)
    ends = [browser.attributes("#effects line[stroke-width]", end) for end in ("x1", "x2")]
    truth = expected[is_tested][["ci_low", "ci_high"]].T.to_numpy().ravel()
    assert np.corrcoef(np.array(ends, dtype=float).ravel(), truth)[0, 1] > 1 - 1e-9
    saved = pd.read_table(browser.download("#effects [data-format=tsv]", tmp_path))
    close(saved[COLUMNS], expected[COLUMNS], 1e-5, atol=0)

    browser.click("#effect-17")
    assert_gene_is_shown(browser, expected.reset_index().iloc[17])
    if name == "types":
        sums = cc.get.pseudobulk(adata)
        sums = sums[sums.obs["cell_type"] == "type 17"]
        values = sums.to_df("pseudobulk_de_adjusted")[gene].set_axis(sums.obs["sample"].astype(str))
        close(sample_values(browser)["hint"][values.index], values, 0, atol=0.00501)
    assert not browser.faults()


def test_the_values_per_sample_go_first(browser, pairs, tmp_path, monkeypatch):
    adata, tables = pairs
    cc.report.write(adata, path := tmp_path / "report.html")
    limit = path.stat().st_size - 50_000
    monkeypatch.setattr(_room, "MOST_BYTES", limit + _room._OTHER_BYTES - 100_000)
    monkeypatch.setattr(_room, "_FEWEST_BYTES", 0)
    cc.report.write(adata, path, force=True)
    browser.open(path)
    (words,) = browser.texts("#omissions")
    assert in_window(browser, "#omissions")
    assert "Every tested gene is in the tables" in words
    called = pd.concat(tables.values()).query("pvals_adj < 0.05")["names"].unique()
    assert len(called) < int(re.search(r"values per sample of ([\d,]+) of 2,000", words)[1].replace(",", "")) < 2000

    title, table = list(tables.items())[-1]
    browser.choose("[data-state=comparison]", title)
    assert_rows(saved_genes(browser, tmp_path), table)
    for gene in table["names"][table["pvals_adj"] < 0.05].tail(3):
        browser.type("#search", gene)
        close(sample_values(browser)["hint"][adata.obs_names], adata.to_df("de_adjusted")[gene], 0, atol=0.00501)
    weakest = pd.concat(tables.values()).groupby("names")["pvals"].min().idxmax()
    browser.type("#search", weakest)
    assert_gene_is_shown(browser, table[table["names"] == weakest].iloc[0])
    assert "does not have its values per sample" in browser.texts("#gene p")[0]


@pytest.mark.parametrize("most_rows", [0, 20_000])
def test_past_the_limit_of_rows_no_call_is_lost_and_the_plots_stay_true(
    browser, pairs, tmp_path, monkeypatch, most_rows
):
    adata, tables = pairs
    monkeypatch.setattr(_room, "MOST_ROWS", most_rows)
    cc.report.write(adata, tmp_path / "report.html")
    browser.open(tmp_path / "report.html")
    assert "of the 56,000 results of genes. Every gene that differs is listed" in browser.texts("#omissions")[0]
    for title, table in list(tables.items())[::9]:
        browser.choose("[data-state=comparison]", title)
        assert_plots_are_true(browser, table)
        path = browser.download("#genes [data-format=tsv]", tmp_path)
        saved = pd.read_table(path)
        assert 50 < (table["pvals_adj"] < 0.05).sum() <= len(saved) < 1000
        assert path.name.startswith(f"best_{len(saved)}_genes")
        assert_rows(saved, table.head(len(saved)))
    browser.type("#search", weakest := table["names"].iloc[-1])
    assert browser.texts("#found")[0].startswith(f"{weakest} was tested, and does not pass the FDR.")
    assert not browser.faults()
