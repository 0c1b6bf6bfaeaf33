"""A workbook takes memory in proportion to its content, or is refused."""

import openpyxl
import pytest

import combatcor as cc
from combatcor import _limits
from combatcor.io._workbook import TabChoice, read_tab


def workbook(path, n_genes, cells):
    book = openpyxl.Workbook()
    book.active.append(["gene", "a", "b", "c"])
    for i in range(n_genes):
        book.active.append([f"G{i}", 1 + i, 2, 3])
    for name, value in cells.items():
        book.active[name] = value
        book.active[name].number_format = "0.00"
    book.save(path)
    return path


@pytest.mark.parametrize(("n_genes", "cells"), [(50, ["XFD9000"]), (50, ["XFD2", "A9000"]), (2100, ["XFD1"])])
def test_a_far_stray_cell_is_named(tmp_path, n_genes, cells):
    with pytest.raises(ValueError, match=f"reaches out to {', '.join(map(repr, cells))}.*The limit.*Delete"):
        cc.io.read(workbook(tmp_path / "a.xlsx", n_genes, dict.fromkeys(cells, "x")))


def test_a_far_cell_that_is_only_formatted_costs_nothing(tmp_path):
    path = workbook(tmp_path / "a.xlsx", 2, {"XFD9000": None, "B5": 7})
    lines = read_tab(path, TabChoice("tab", None), None).lines
    assert lines == ["gene\ta\tb\tc", "G0\t1\t2\t3", "G1\t2\t2\t3", "\t\t\t", "\t7\t\t"]


def test_the_memory_of_the_lines_is_checked_as_they_come(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", 2, {"XFD9000": 1})
    monkeypatch.setattr("combatcor.io._workbook._SMALL_AREA", 10**12)
    monkeypatch.setattr(_limits, "available_memory", lambda: 2 * 10**8)
    with pytest.raises(ValueError, match=r"would need 0\.3 GB"):
        cc.io.read(path)
