"""``--abundance``, ``--min-pct`` and ``--n-cells`` give what Python does."""

from pathlib import Path

import anndata as ad
import pandas as pd
import pytest

import combatcor as cc
from combatcor.cli import main

from helpers import cell_table, close, ignoring

CELLS = [
    "run",
    "cells.h5ad",
    "--sample-key",
    "sample",
    "--cell-type",
    "cell_type",
    "--groupby",
    "group",
    "--out",
    "out",
]
TABLE = ["run", "types.csv", "--samples", "sheet.csv", "--groupby", "status", "--batch", "batch", "--out", "out"]
OPTIONS = {"sample_key": "sample", "cell_type_key": "cell_type"}


@pytest.fixture
def cells(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells = cc.datasets.simulate_cells([[4, 6]], n_genes=60, n_cells=40, cell_range=2)
    cells.write_h5ad("cells.h5ad")
    return cells


def same(name, adata, key):
    found, expected = pd.read_csv(f"out/{name}", sep="\t"), cc.get.de_table(adata, key)
    assert list(found) == list(expected)
    close(found.select_dtypes("number"), expected.select_dtypes("number"))


def test_both_questions(cells, capsys):
    assert main([*CELLS, "--abundance", "--min-pct", "0.5", "--no-report"]) == 0
    assert "Numbers of cells, treated against control: 0 of 3 cell types" in capsys.readouterr().out
    cc.tl.abundance(cells, "group", **OPTIONS)
    with ignoring("Normalised by TMM"):
        cc.tl.pseudobulk_de(cells, "group", min_pct=0.5, **OPTIONS)
    for adata in (cells, ad.read_h5ad("out/adjusted.h5ad")):
        same("abundance.tsv", adata, "abundance")
        same("results.tsv", adata, "pseudobulk_de")


def test_sums_and_no_genes(cells):
    sums = cc.pp.pseudobulk(cells, "sample", cell_type_key="cell_type", min_cells=1)
    ad.AnnData(obs=sums.obs.rename(columns={"n_cells": "size"})).write_h5ad("cells.h5ad")
    assert main([*CELLS, "--abundance-only", "--n-cells", "size"]) == 0
    assert sorted(path.name for path in Path("out").iterdir()) == ["abundance.tsv", "adjusted.h5ad", "report.html"]
    same("abundance.tsv", cc.tl.abundance(cells, "group", copy=True, **OPTIONS), "abundance")


def test_the_inputs_own_test_is_no_part_of_a_run(cells):
    cc.tl.abundance(cells, "group", copy=True, **OPTIONS).write_h5ad("cells.h5ad")
    assert main([*CELLS, "--no-report"]) == 0
    assert "abundance" not in ad.read_h5ad("out/adjusted.h5ad").uns


def test_a_table(cells, capsys):
    table = cell_table(5)
    table.to_df().to_csv("types.csv")
    table.obs.to_csv("sheet.csv")
    assert main([*TABLE, "--abundance", "--hidden", "2"]) == 1
    assert "--hidden is for genes" in capsys.readouterr().err
    assert main([*TABLE, "--abundance", "--xlsx"]) == 0
    assert "1 of 5 cell types at 5% FDR, led by type 0 (down)" in capsys.readouterr().out
    same("abundance.tsv", cc.tl.abundance(table, "status", batch_key="batch", copy=True), "abundance")
