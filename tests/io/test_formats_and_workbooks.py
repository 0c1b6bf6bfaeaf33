"""GCT, GEO, Perseus and xlsx are read as they are defined."""

import bz2
import datetime
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

import combatcor as cc
from combatcor.io import _grid

SHEET = "sample,group\nA,x\nB,x\nC,y\nD,y\n"
VALUES = np.arange(24).reshape(6, 4) + 0.5
ROWS = [["gene", *"ABCD"], *([f"G{i}", *row] for i, row in enumerate(VALUES.tolist()))]


def text(rows, delimiter="\t"):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def book(**tabs):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for name, rows in tabs.items():
        tab = workbook.create_sheet(name)
        for row in rows:
            tab.append(row)
    return workbook


def series_matrix(*lines):
    top = [["!Sample_geo_accession", *"ABCD"], *([f"!Sample_{name}", *cells] for name, cells in lines)]
    return text([*top, ["!series_matrix_table_begin"], *ROWS, ["!series_matrix_table_end"]])


def test_geo_with_two_channels(read):
    first, second = ["tissue: tumour", "tissue: normal"] * 2, ["tissue: normal", "tissue: tumour"] * 2
    both = ["sex: F", "sex: F", "sex: M", "sex: M"]
    lines = [("characteristics_ch1", first), ("characteristics_ch1", both), ("characteristics_ch2", second)]
    adata, notes = read(series_matrix(*lines, ("characteristics_ch2", both)))
    assert adata.obs.to_dict("list") == {
        "tissue_ch1": ["tumour", "normal"] * 2,
        "tissue_ch2": ["normal", "tumour"] * 2,
        "sex": list("FFMM"),
    }
    assert "'tissue_ch1', 'tissue_ch2'" in notes


def test_geo_with_a_key_used_twice_and_lines_out_of_step(read):
    lines = [["drug: a", "drug: b", "age: 3", "drug: a"], ["drug: c", "drug: d", "drug: b", "age: 4"]]
    adata, notes = read(series_matrix(*(("characteristics_ch1", line) for line in lines)))
    assert adata.obs["drug_1"].tolist() == list("abba")
    assert adata.obs["drug_2"].dropna().to_dict() == {"A": "c", "B": "d"}
    assert adata.obs["age"].dropna().to_dict() == {"C": 3, "D": 4}
    assert "'drug_1', 'drug_2'" in notes


def gct(names, descriptions, sizes="6\t4"):
    rows = zip(names, descriptions, VALUES.tolist(), strict=True)
    return f"#1.2\n{sizes}\n" + text([["Name", "Description", *"ABCD"], *([a, b, *row] for a, b, row in rows)])


def test_gct_has_no_quoting(read):
    descriptions = ["na", '"kinase, cut sh', "na", '5 end"', '"a, ""b"""', "1"]
    adata, _ = read(gct("abcdef", descriptions), SHEET)
    assert_array_equal(adata.X, VALUES.T)
    assert adata.var["Description"].tolist() == [*descriptions[:4], 'a, "b"', "1"]


@pytest.mark.parametrize("closing", ['"kinase', 'kinase"'])
def test_stray_quotes_never_merge_the_rows_of_a_plain_table(read, closing):
    with pytest.raises(ValueError, match=r"Line 3 .*never closed"):
        read(gct("abcdef", ["x", '"kinase', "x", closing, "x", "x"]).split("\n", 2)[2], SHEET)


def test_a_quoted_cell_may_span_lines(read):
    adata, _ = read(gct("abcdef", ["x", '"two\nlines"', *"xxxx"]).split("\n", 2)[2], SHEET)
    assert adata.var["Description"].iloc[1] == "two lines"
    assert_array_equal(adata.X, VALUES.T)


def test_gct_names_are_its_first_column_and_its_sizes_are_checked(read):
    masses = [f"18{i}.063" for i in range(6)]
    assert list(read(gct(masses, "abcdef"))[0].var_names) == masses
    with pytest.raises(ValueError, match="4 samples, not the 6 samples"):
        read(gct(masses, "abcdef", "6\t6"))


def test_gct_13_describes_its_samples(read):
    adata, _ = read("#1.3\n6\t4\t0\t2\n" + text([ROWS[0], ["group", *"xxyy"], ["dose", 1, 2.5, -666, 4], *ROWS[1:]]))
    assert_array_equal(adata.X, VALUES.T)
    assert adata.obs["group"].tolist() == list("xxyy")
    assert_array_equal(adata.obs["dose"], [1, 2.5, np.nan, 4])


@pytest.mark.parametrize("sheet", [None, SHEET])
def test_perseus(read, sheet):
    top = [[*"ABCD", "Score", "Protein IDs"], ["#!{Type}E", *"EEENT"], ["#!{C:Run}r1", "r2", "r1", "r2", "", ""]]
    adata, _ = read(text([*top, *([*row[1:], 9, row[0]] for row in ROWS[1:])]), sheet)
    assert_array_equal(adata.X, VALUES.T)
    assert (adata.var_names[5], list(adata.var)) == ("G5", ["Score"])
    assert adata.obs["Run"].tolist() == ["r1", "r2"] * 2


@pytest.mark.parametrize("compress", [lzma.compress, *(lambda data, n=n: bz2.compress(data, n) for n in (1, 5, 9))])
def test_compression(read, compress):
    assert_array_equal(read(compress(text(ROWS).encode()), SHEET)[0].X, VALUES.T)


@pytest.mark.parametrize("row", [10, 11, 1998])
def test_the_decimal_mark_is_judged_on_the_whole_file(read, monkeypatch, row):
    monkeypatch.setattr(_grid, "_BLOCK_CELLS", 1000)

    def with_row(cells, usual=(30, 41, 5, 7)):
        return text([ROWS[0], *([f"G{i}", *(cells if i == row else usual)] for i in range(2000))], ";")

    with pytest.raises(ValueError, match=r"'12\.345' could mark decimals or thousands"):
        read(with_row(["12.345", 1, 2, 3]), SHEET)
    with pytest.raises(ValueError, match="'12,345' could mark decimals or thousands"):
        read(with_row(["12,345", 1, 2, 3], (0.5, 1, 2, 3)), SHEET)
    assert read(with_row(["12.345", 1, 2, 3]), SHEET, decimal=",")[0].X[0, row] == 12345
    assert read(with_row(["12,5", 1, 2, 3]), SHEET)[0].X[0, row] == 12.5
    assert read(with_row(["1e-3", 1, 2, 3]), SHEET)[0].X[0, row] == 0.001
    assert read(with_row([10**20, 1, 2, 3]), SHEET)[0].X[0, row] == 1e20


@pytest.mark.parametrize("decimal", [None, ".", ","])
def test_a_workbooks_numbers_are_numbers(read, decimal):
    sheet = [["sample", "rin", "conc"], ["A", 8.1, 1.125], ["B", 7.3, 2.375], ["C", 6.5, 3], ["D", 9.2, 1.625]]
    table = [ROWS[0], *([f"G{i}", 1.125, 2, 3.375, 1234] for i in range(6))]
    for saved in (book(samples=sheet), text(sheet, ",")):
        adata, _ = read(book(values=table), saved, decimal=decimal)
        assert_array_equal(adata.X[:, 0], [1.125, 2, 3.375, 1234])
        assert adata.obs.to_dict("list") == {"rin": [8.1, 7.3, 6.5, 9.2], "conc": [1.125, 2.375, 3, 1.625]}


def test_numbers_that_a_workbook_holds_as_text(read):
    table = book(values=[*ROWS, ["G6", "1,125", 2, 3, 4]])
    with pytest.raises(ValueError, match="decimals or thousands"):
        read(table, SHEET)
    assert_array_equal(read(table, SHEET, decimal=",")[0].X[0, -2:], [20.5, 1.125])


def test_a_hidden_tab_is_skipped(read):
    workbook = book(old=[[*row[:-1], row[-1] * 2] if row[0] != "gene" else row for row in ROWS], final=ROWS)
    workbook["old"].sheet_state, workbook.active = "hidden", 1
    adata, notes = read(workbook, SHEET)
    assert_array_equal(adata.X, VALUES.T)
    assert "tab 'final'" in notes
    assert "'old (hidden)'" in notes


def test_tabs(read):
    samples = [line.split(",") for line in SHEET.split()]
    workbook = book(samples=samples, raw=ROWS[:-1], final=ROWS, other=[[a, b.upper()] for a, b in samples])
    adata, notes = read(workbook, workbook)
    assert (adata.n_vars, adata.obs["group"].tolist()) == (5, list("xxyy"))
    assert "values from the tab 'raw'" in notes
    assert "sample sheet from the tab 'samples'" in notes
    adata, notes = read(workbook, workbook, tab="final", samples_tab="other")
    assert (adata.n_vars, adata.obs["GROUP"].tolist(), notes) == (6, list("XXYY"), "")
    with pytest.raises(ValueError, match=r"'finale'. Choose from 'final'"):
        read(workbook, SHEET, tab="finale")


@pytest.mark.parametrize(("cell", "match"), [("#REF!", "'#REF!'"), ("#NUM!", "'#NUM!'"), ("=LOG(8,2)", "save it")])
def test_errors_and_formulas_that_never_ran_are_refused_by_cell(read, cell, match):
    with pytest.raises(ValueError, match=f"Cell C8 .*{match}"):
        read(book(values=[*ROWS, ["G6", 1, cell, 3, 4]]), SHEET)


def test_a_formula_gives_its_saved_result(read):
    plain, calculated = io.BytesIO(), io.BytesIO()
    book(values=[*ROWS, ["G6", 1, "=LOG(8,2)", 3, 4]]).save(plain)
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(calculated, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"<v />", b"<v>3</v>").replace(b"<v></v>", b"<v>3</v>"))
    assert read(calculated.getvalue(), SHEET)[0].X[1, 6] == 3


@pytest.mark.parametrize("count", [0, 59, 60, 304, 5_000_000])
def test_a_count_formatted_as_a_date(read, count):
    workbook = book(values=[*ROWS, ["G6", 1, count, 3, 4]])
    workbook["values"]["C8"].number_format = "d-mmm"
    adata, notes = read(workbook, SHEET)
    assert adata.X[1, 6] == count
    assert "'C8'" in notes


def test_real_dates_stay_dates(read):
    days = [datetime.date(2024, 3, day) for day in (1, 1, 2, 2)]
    adata, notes = read(
        book(values=[*ROWS, [days[0], 1, 2, 3, 4]]), book(samples=[["sample", "day"], *zip("ABCD", days, strict=True)])
    )
    assert list(adata.obs["day"].cat.categories) == ["2024-03-01 00:00:00", "2024-03-02 00:00:00"]
    assert "look like dates" in notes


def test_the_result_of_a_formula_that_is_formatted_as_a_date(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "values.xlsx") as workbook:
        tab = workbook.add_worksheet()
        for number, row in enumerate([*ROWS, ["G6", 1, 0, 3, 4]]):
            tab.write_row(number, 0, row)
        tab.write_formula("C8", "=6*10", workbook.add_format({"num_format": "d-mmm"}), 60)
    with pytest.warns(cc.AnalysisWarning, match="'C8'.*formatted as dates"):
        assert cc.io.read(tmp_path / "values.xlsx").X[1, 6] == 60
