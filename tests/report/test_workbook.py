"""The workbook, read back by another library than the one that wrote it."""

import anndata as ad
import numpy as np
import openpyxl
import pandas as pd
import psutil
import pytest

import combatcor as cc
from combatcor.cli import main
from combatcor.report import _sheets

from helpers import DATA, assert_same, close, counts, ignoring, refused, study


@pytest.fixture
def path(tmp_path):
    return tmp_path / "results.xlsx"


def written(adata, path, **options):
    cc.report.write(adata, path, force=True, **options)
    return openpyxl.load_workbook(path)


def frame(sheet):
    """Read the table under a tab's frozen header, which its filter must cover."""
    header, *rows = sheet.iter_rows(min_row=sheet[sheet.freeze_panes].row - 1)
    assert sheet.auto_filter.ref == f"{header[0].coordinate}:{rows[-1][-1].coordinate}"
    return pd.DataFrame([[cell.value for cell in row] for row in rows], columns=[cell.value for cell in header])


def linked(book):
    """Give the tab that each row of the overview leads to."""
    links = [cell.hyperlink.location for cell in book["Overview"]["A"] if cell.hyperlink]
    return [book[link.removesuffix("!A1").strip("'")] for link in links]


def check_tab(sheet, expected):
    found = frame(sheet)
    assert set(found) == {"call", *expected.dropna(axis=1, how="all")}
    assert found["names"].tolist() == expected["names"].tolist()
    numbers = expected.select_dtypes("number").dropna(axis=1, how="all")
    close(found[list(numbers)], numbers, 1e-15, atol=0)
    assert found["call"].notna().tolist() == (expected["pvals_adj"] < 0.05).tolist()


def test_the_tabs_hold_the_result(path):
    adata = study(120)
    adata.X[:, 4] = 3
    adata.X[:, 5:25] += np.outer(adata.obs["dose"] == "d21", np.resize([3, 3, -3], 20))
    with ignoring(""):
        cc.tl.de(adata, "dose", batch_key="batch", covariates=["age", "status"], mask_obs=adata.obs_names != "s07")
    before, book = adata.copy(), written(adata, path)
    assert_same(adata, before)
    assert book.sheetnames == ["Overview", "Checks", "d14 vs d7", "d21 vs d7", "Samples", "Methods"]
    overview = frame(book["Overview"])
    for group, sheet, (_, row) in zip(("d14", "d21"), linked(book), overview.iterrows(), strict=True):
        table = cc.get.de_table(adata, group=group)
        check_tab(sheet, table)
        called = table[table["pvals_adj"] < 0.05]
        up, down = (called["scores"] > 0).sum(), (called["scores"] < 0).sum()
        assert row.tolist()[:5] == [f"{group} against d7", up + down, up, down, 119]
        assert frame(sheet)["call"].dropna().tolist() == ["up" if score > 0 else "down" for score in called["scores"]]
    assert up > down > 0
    assert overview["Samples"].tolist() == [
        "{} against {}".format(*adata.obs["dose"].drop("s07").value_counts()[[group, "d7"]]) for group in ("d14", "d21")
    ]
    assert frame(book["Checks"])["Note"].str.contains("were not tested").any()

    samples, model = frame(book["Samples"]).set_index("Sample"), ["dose", "batch", "age", "status"]
    assert samples["Left out"].dropna().to_dict() == {"s07": "masked"}
    assert samples[model].drop("s07").to_dict() == adata.obs[model].drop("s07").to_dict()
    methods = dict(book["Methods"].values)
    assert methods["For your paper"] == cc.report.methods(adata)
    assert methods["To repeat this analysis"] == adata.uns["de"]["call"]
    assert {f"Column: {name}" for name in frame(sheet)} <= set(methods)


def test_names_stay_text_and_tabs_get_names_that_excel_allows(path):
    adata = study(40)
    odd = ["SEPT2", "=A1", "1E5", "007", "+1", "@x", "{=A1}", "#N/A", "TRUE", "http://a.b", "<r>&</r>", " a ", "γδ"]
    adata.var_names = [*odd, *adata.var_names[len(odd) :]]
    adata.var["symbol"] = adata.var_names[::-1]
    adata.obs_names = ["=B2", "2024-01-02", *adata.obs_names[2:]]
    long = "a name of a group that is far too long"
    levels = ["=ctl", "'a/b:c'", "'A?B*C'", f"{long} 1 {long}", f"{long} 2 {long}", "[#1] " + "🧬" * 20]
    adata.obs["Sample"] = pd.Categorical(np.resize(levels, 48), levels)
    with ignoring(""):
        cc.tl.de(adata, "Sample", batch_key="batch")
    book = written(adata, path)
    for level, sheet in zip(levels[1:], linked(book), strict=True):
        check_tab(sheet, cc.get.de_table(adata, group=level))
        assert set(frame(sheet)["group"]) == {level}
        assert set(frame(sheet)["symbol"]) == set(adata.var_names)
        assert len(sheet.title.encode("utf-16-le")) <= 2 * 31
    assert len({name.lower() for name in book.sheetnames}) == len(book.sheetnames)
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n"}
    samples = frame(book["Samples"])
    assert samples["Sample"].tolist() == list(adata.obs_names)
    assert samples["Sample (in the model)"].tolist() == list(adata.obs["Sample"])


def test_cell_types_name_the_tabs_and_what_was_left_out_is_listed(path):
    cells = cc.datasets.simulate_cells(((3, 3), (3, 3)), n_genes=120)
    cells.obs["cell_type"] = cells.obs["cell_type"].cat.rename_categories(["samples", "History", "rare"])
    cells = cells[(cells.obs["cell_type"] != "rare") | (cells.obs["group"] == "control")].copy()
    with ignoring(""):
        cc.tl.pseudobulk_de(cells, "group", sample_key="sample", cell_type_key="cell_type", min_cells=25)
    book = written(cells, path)
    assert [sheet.title for sheet in linked(book)] == ["samples (2)", "History (2)"]
    check_tab(book["History (2)"], cc.get.de_table(cells, cell_type="History"))
    assert "1 cell type could not be tested" in book["Overview"]["A3"].value
    assert "rare" in frame(book["Checks"]).query("About == 'Not tested'")["Cell types"].tolist()
    samples = frame(book["Samples"]).query("`Cell type` != 'rare'").set_index(["Sample", "Cell type"])
    sizes = cells.obs.query("cell_type != 'rare'").groupby(["sample", "cell_type"], observed=True).size()
    assert samples["Cells"].to_dict() == sizes.to_dict()
    assert samples["Left out"].notna().to_dict() == (sizes < 25).to_dict()
    assert (sizes < 25).any()


def test_a_joint_test_has_no_direction(path):
    adata = study(60)
    cc.tl.de(adata, "status", joint=True, batch_key="batch")
    book = written(adata, path)
    assert "Up" not in frame(book["Overview"])
    check_tab(book["Any effect of status"], cc.get.de_table(adata))
    assert set(frame(book["Any effect of status"])["call"].dropna()) == {"differs"}


def test_past_the_limits_it_says_so_and_keeps_the_best_genes(path, monkeypatch):
    adata = study(120)
    adata.var["symbol"] = adata.var_names
    adata.X[:, 0] += 30 * (adata.obs["status"] == "control")
    adata.var.loc["g0", "symbol"] = "x" * 40_000
    cc.tl.de(adata, "status", batch_key="batch")
    monkeypatch.setattr(_sheets, "MOST_ROWS", 61)
    with pytest.warns(cc.AnalysisWarning, match="only the first 60 of 120 rows.* was cut to Excel's 32,767 char"):
        book = written(adata, path)
    table, (sheet,) = cc.get.de_table(adata), linked(book)
    check_tab(sheet, table.head(60))
    assert len(sheet["A2"].value) == 32_767
    assert frame(book["Overview"])["Tested"].tolist() == [120]
    assert any("only the first 60 of 120 rows" in str(cell.value) for cell in book["Overview"]["A"])


@pytest.mark.parametrize("limit_can_rise", [True, False])
def test_more_tabs_than_files_may_be_open(path, limit_can_rise, monkeypatch):
    resource = pytest.importorskip("resource")
    adata = cc.datasets.simulate([[3] * 10], n_genes=20)
    cc.tl.de(adata, "group", pairwise=True)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + 20, limits[1]))
    lowered = resource.getrlimit(resource.RLIMIT_NOFILE)
    try:
        with monkeypatch.context() as patch:
            if not limit_can_rise:
                patch.setattr(resource, "setrlimit", lambda *_: None)
            cc.report.write(adata, path)
        assert resource.getrlimit(resource.RLIMIT_NOFILE) == lowered
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert [len(frame(sheet)) for sheet in linked(openpyxl.load_workbook(path))] == [20] * 45


@pytest.mark.parametrize(("version", "key"), [(1, "gls_de"), (1, "pseudobulk_de"), (2, "de"), (2, "pseudobulk_de")])
def test_results_of_earlier_releases(path, version, key):
    adata = ad.read_h5ad(DATA / "formats" / f"version_{version}.h5ad")
    book, table = written(adata, path, key=key), cc.get.de_table(adata, key)
    close(pd.concat(map(frame, linked(book)))["pvals"], table["pvals"], 1e-15, atol=0)
    assert ("Samples" in book.sheetnames) == (version == 2)


def test_a_refusal_leaves_no_file(path):
    adata = study()
    with refused(adata, "Run"):
        cc.report.write(adata, path)
    assert not list(path.parent.iterdir())
    cc.tl.de(adata, "status", batch_key="batch")
    with pytest.warns(cc.AnalysisWarning, match="For a workbook, end the name in .xlsx"):
        cc.report.write(adata, path.with_suffix(".xls"))
    cc.report.write(adata, path)
    with refused(adata, "force=True"):
        cc.report.write(adata, path)


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = counts(120)
    adata.to_df().T.to_csv("x.csv")
    adata.obs.to_csv("s.csv")
    command = "run x.csv --samples s.csv --batch batch --groupby status --no-h5ad --no-report --xlsx --out out"
    assert main(command.split()) == 0
    assert sorted(file.name for file in (tmp_path / "out").iterdir()) == ["results.tsv", "results.xlsx"]
    book = openpyxl.load_workbook("out/results.xlsx")
    check_tab(book["treated vs control"], pd.read_csv("out/results.tsv", sep="\t", float_precision="round_trip"))
    assert dict(book["Methods"].values)["To repeat this analysis"] == f"combatcor {command}"
    close(frame(book["Samples"])["Library size"], adata.X.sum(axis=1))
