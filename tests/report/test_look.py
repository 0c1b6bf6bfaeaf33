"""``combatcor run`` with nothing to test."""

import numpy as np
import pandas as pd
import pytest

import combatcor as cc
from combatcor.cli import main

from helpers import close, counts

LOOK = "run x.csv --samples s.csv --out out"
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def adata(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = counts()[:20].copy()
    adata.obs["status"] = adata.obs["status"].replace("treated", MARKUP)
    adata.to_df().T.to_csv("x.csv")
    adata.obs.to_csv("s.csv")
    return adata


def written():
    return pd.read_csv("out/samples.tsv", sep="\t", index_col="sample")


def test_the_table_and_a_later_test_in_the_same_folder(adata, tmp_path, capsys):
    assert main([*LOOK.split(), "--mask-obs", "sample!=s03"]) == 0
    assert "No gene was tested" in capsys.readouterr().out
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["samples.html", "samples.tsv"]
    adata = adata[adata.obs_names != "s03"].copy()
    close(written()["library_size"], adata.to_df().sum(axis=1)[written().index])
    close(written()[["PC1", "PC3"]], cc.pl.pca(adata, components=(1, 3))[0].collections[0].get_offsets())
    assert main([*LOOK.split(), "--groupby", "batch", "--no-report"]) == 0


def test_cells_are_summed_and_a_table_needs_no_sheet(adata):
    cells = cc.datasets.simulate_cells([[3, 3]], n_cell_types=2, n_cells=100, cell_range=2, n_genes=100)
    cells.write_h5ad("cells.h5ad")
    assert main(["run", "cells.h5ad", "--sample-key", "sample", "--out", "out"]) == 0
    assert written()["n_cells"].to_dict() == cells.obs["sample"].value_counts().to_dict()
    assert main(["run", "x.csv", "--out", "out", "--force"]) == 0
    assert written().index.tolist() == adata.obs_names.tolist()


@pytest.mark.parametrize("more", ["--reference control", "--pairwise", "--no-moderate", "--gene-sets go", "--xlsx"])
def test_an_option_of_a_test_shows_that_one_was_meant(adata, tmp_path, capsys, more):
    assert main([*LOOK.split(), *more.split()]) == 1
    assert "is for a test. Pass --groupby" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_page_follows_its_controls(adata, tmp_path, browser):
    assert main([*LOOK.split(), "--batch", "batch"]) == 0
    browser.open(tmp_path / "out/samples.html")
    assert browser.texts("#pca .legend li") == ["batch", "b1", "b2", "b3"]
    assert set(browser.texts("#pca text.strong")) == set(adata.obs_names)
    browser.choose("[data-state=colour]", "status")
    browser.choose("[data-state=across]", "PC3")
    browser.choose("[data-state=names]", "hidden")
    browser.load("Page.reload")
    assert browser.texts("#pca .legend li") == ["status", MARKUP, "control"]
    assert not browser.texts("#pca text.strong, img")
    paths = browser.run("[...document.querySelectorAll('#pca > svg > path')].map((path) => path.getAttribute('d'))")
    across = [float(path[1:].split()[0]) for path in paths]
    close(np.corrcoef(across, written()["PC3"])[0, 1], 1, 1e-4)
    assert len(browser.texts("#library_size rect")) == 20
    assert len(browser.texts("#distances > svg rect")) == 20 * 22
    assert not browser.faults()
    assert len(browser.seen("Network.requestWillBeSent")) == 1
