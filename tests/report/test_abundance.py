"""The numbers of cells in the page and the workbook, alone and beside the genes."""

import numpy as np
import pandas as pd
import pytest

import combatcor as cc

from helpers import cell_table, close, ignoring

OPTIONS = {"sample_key": "sample", "cell_type_key": "cell_type", "batch_key": "batch"}
MARKUP = "=<b>T</b></script>"


@pytest.fixture(scope="module")
def table():
    table = cell_table(6)
    table.var_names = [MARKUP, "__proto__", *table.var_names[2:]]
    table.X[(table.obs["status"] == "treated") & (table.obs["dose"] == "d7"), 5] = 0
    sums = {"early": "treated_d7 - control_d7", "late": "treated_d21 - control_d21"}
    cc.tl.abundance(table, ["status", "dose"], contrast=sums, batch_key="batch")
    return table


@pytest.fixture(scope="module")
def cells():
    cells = cc.datasets.simulate_cells(n_genes=60, n_cells=40, cell_range=2)
    cc.tl.abundance(cells, "group", **OPTIONS)
    with ignoring("Normalised by TMM"):
        cc.tl.pseudobulk_de(cells, "group", **OPTIONS)
    cc.tl.diagnose(cells, n_genes=1000)
    return cells


def test_the_workbook(table, tmp_path):
    cc.report.write(table, tmp_path / "a.xlsx")
    found, expected = pd.read_excel(tmp_path / "a.xlsx", "Abundance", header=3), cc.get.de_table(table)
    assert found["names"].tolist() == expected["names"].tolist()
    assert found["call"].notna().tolist() == (expected["pvals_adj"] < 0.05).tolist()
    columns = ["logfoldchanges", "ci_low", "mean_group", "mean_reference", "pvals_adj_global"]
    close(found[columns], expected[columns])
    assert np.isinf(expected["ci_low"]).any()
    close(pd.read_excel(tmp_path / "a.xlsx", "Numbers of cells", index_col=0)[table.var_names], table.X)


def test_the_paragraph_speaks_of_no_genes(table):
    text = cc.report.methods(table)
    assert f"{table.X.sum():,} cells in 6 cell types" in text
    assert "early = treated_d7 - control_d7" in text
    assert not {"gene", "genes", "expression"} & set(text.lower().replace(".", " ").split())


def test_only_a_test_of_the_same_question_stands_beside_the_genes(cells, tmp_path):
    other = cells.copy()
    cc.tl.abundance(other, "batch", **OPTIONS | {"batch_key": None})
    for adata, is_shown in ((cells, True), (other, False)):
        for name in ("a.xlsx", "a.html"):
            cc.report.write(adata, tmp_path / name, force=True)
        assert ("Abundance" in pd.ExcelFile(tmp_path / "a.xlsx").sheet_names) == is_shown
        assert ('id="abundance"' in (tmp_path / "a.html").read_text(encoding="utf-8")) == is_shown


@pytest.mark.slow
def test_the_page_follows_its_menu(table, browser, tmp_path):
    cc.report.write(table, tmp_path / "a.html")
    browser.open(tmp_path / "a.html")
    for name, option in zip(["early", "late"], browser.texts("option"), strict=True):
        browser.choose("[data-state=cells]", option)
        browser.load("Page.reload")
        expected, shown = cc.get.de_table(table, group=name), ".abundance:not([hidden])"
        assert browser.texts(f"{shown} td:first-child") == expected["names"].tolist()
        close(browser.texts(f"{shown} td:nth-child(3)"), expected["logfoldchanges"], 0, atol=0.0051)
        close(browser.texts(f"{shown} td:nth-child(5)"), 100 * expected["mean_group"], 0.006)
        hints = browser.texts(f"{shown} circle title")
        assert len(hints) == table.X.size
        assert f"s00: {100 * table.X[0, 0] / table.X[0].sum():.3g}% {MARKUP}" in hints
        places = browser.run(
            f"[...document.querySelectorAll('{shown} circle[stroke]')].map((dot) => dot.cx.baseVal.value)"
        )
        assert np.corrcoef(places, expected["logfoldchanges"])[0, 1] > 0.9999
    saved = pd.read_csv(browser.download(f"{shown} [data-format=tsv]", tmp_path), sep="\t")
    assert f"'{MARKUP}" in set(saved["Cell type"])
    close(saved.iloc[:, 2], expected["logfoldchanges"], 0, atol=0.0051)
    assert not browser.faults()


@pytest.mark.slow
def test_the_page_of_genes_draws_and_saves_them_too(cells, browser, tmp_path):
    cc.report.write(cells, tmp_path / "a.html")
    browser.open(tmp_path / "a.html", width=380)
    assert len(browser.texts("#shares-0 circle title")) == 3 * 18
    saved = browser.download("[data-table=abundance] button", tmp_path)
    assert saved.name == "abundance_treated_against_control.tsv"
    assert pd.read_csv(saved, sep="\t")["Cell type"].tolist() == cc.get.de_table(cells, "abundance")["names"].tolist()
    assert browser.run("document.documentElement.scrollWidth") <= 380
    assert not browser.faults()
