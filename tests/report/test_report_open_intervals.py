"""Beside a group without reads an interval has one end, and every output says so."""

import numpy as np
import pandas as pd
import pytest

import combatcor as cc
from combatcor.cli import main

from helpers import close, counts, round_trip

OPEN = {"g0": (False, True), "g1": (True, False)}


def switched():
    adata = counts(200)
    treated = (adata.obs["status"] == "treated").to_numpy()
    adata.X[:, :2] = np.column_stack([treated, ~treated]) * np.random.default_rng(0).poisson(40, (48, 2))
    return adata


@pytest.fixture(scope="module")
def tested():
    return cc.tl.de(switched(), "status", batch_key="batch", copy=True)


def ends(table):
    return table.set_index("names").loc[list(OPEN), ["ci_low", "ci_high"]].astype(float)


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_the_table_keeps_them_through_saving(tested, kind, tmp_path):
    found = ends(cc.get.de_table(round_trip(tested.copy(), tmp_path, kind)))
    assert np.isinf(found).to_numpy().tolist() == list(map(list, OPEN.values()))
    assert found.loc["g0", "ci_low"] > 6 > -6 > found.loc["g1", "ci_high"]


def test_the_command_and_the_workbook_write_them(tested, tmp_path):
    switched().write_h5ad(tmp_path / "a.h5ad")
    options = ["--groupby", "status", "--batch", "batch", "--xlsx", "--out", str(tmp_path)]
    assert main(["run", str(tmp_path / "a.h5ad"), *options]) == 0
    tabs = pd.read_excel(tmp_path / "results.xlsx", None, header=None)
    (genes,) = (name for name, tab in tabs.items() if "ci_low" in list(tab.iloc[0]))
    for table in (pd.read_table(tmp_path / "results.tsv"), pd.read_excel(tmp_path / "results.xlsx", genes)):
        close(ends(table), ends(cc.get.de_table(tested)), 1e-4)
        assert ends(table).loc["g0", "ci_high"] == np.inf == -ends(table).loc["g1", "ci_low"]


@pytest.mark.parametrize(("gene", "arrow", "side"), [("g0", ">", 1), ("g1", "<", 0)])
def test_the_forest_ends_them_in_an_arrow(tested, gene, arrow, side):
    ax, row = cc.pl.forest(tested, gene), cc.get.de_table(tested).set_index("names").loc[gene]
    drawn = ax.collections[0].get_segments()[0][:, 0]
    assert drawn[1 - side] == row[["ci_high", "ci_low"][side]]
    assert abs(drawn[side]) > abs(row["logfoldchanges"])
    assert [line.get_xdata()[0] for line in ax.lines if line.get_marker() == arrow] == [drawn[side]]
    assert ax.get_xlim()[0] < drawn[side] < ax.get_xlim()[1]


def test_the_report_words_them_and_downloads_them(tested, browser, tmp_path):
    cc.report.write(tested, path := tmp_path / "report.html")
    browser.open(path)
    expected = ends(cc.get.de_table(tested))
    browser.click("#genes th[data-key=low] button")
    assert browser.texts("#genes td:first-child")[0] == "g0"
    assert f"{expected.loc['g0', 'ci_low']:.2f} or more" in browser.texts("#genes td")
    browser.click("#genes th[data-key=low] button")
    assert f"−{-expected.loc['g1', 'ci_high']:.2f} or less" in browser.texts("#genes td")
    assert "has only one end" in browser.texts("#limits")[0]
    close(ends(pd.read_table(browser.download("#genes [data-format=tsv]", tmp_path))), expected, 1e-5, atol=0)
    assert not browser.faults()
