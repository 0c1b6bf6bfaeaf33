"""Which column names the genes, which rows and columns are none, and the sheets that people have."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

SAMPLES, GENES = [f"S{i}" for i in range(6)], [f"g{i}" for i in range(60)]
COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(200, (60, 6)), pd.Index(GENES, name="id"), SAMPLES)
SHEET = pd.DataFrame({"group": list("ababab")}, pd.Index(SAMPLES, name="sample"))


def annotated(**columns):
    return pd.concat([pd.DataFrame(columns, COUNTS.index), COUNTS], axis=1).to_csv(index=False)


def assert_is(adata, table=COUNTS):
    assert_array_equal(adata.X, table.T)
    assert list(adata.var_names) == list(table.index)
    assert adata.obs["group"].tolist() == list("ababab")


@pytest.mark.parametrize("first", [False, ["Endogenous"] * 55 + ["Control"] * 5, [1, 2] * 30, ["x"] + [""] * 59])
def test_names_come_from_the_column_that_tells_rows_apart(read, first):
    adata, _ = read(annotated(Class=first, Confidence="High", Accession=GENES), SHEET.to_csv())
    assert_is(adata)
    assert "Confidence" in adata.var


def test_a_few_repeated_names_stay(read):
    symbols = ["twice", "twice", *GENES[2:]]
    adata, notes = read(annotated(symbol=symbols, other=GENES), SHEET.to_csv())
    assert list(adata.var_names) == symbols
    assert "'twice' are repeated" in notes


@pytest.mark.parametrize("ids", [range(1000, 1060), [f"ENSG{i}" for i in range(60)]])
def test_an_empty_symbol_gives_way_to_the_id(read, ids):
    symbols = ["" if i in (3, 50) else name for i, name in enumerate(GENES)]
    adata, notes = read(annotated(Hugo_Symbol=symbols, Entrez_Gene_Id=ids), SHEET.to_csv())
    assert_is(adata, COUNTS.rename(index={"g3": str(ids[3]), "g50": str(ids[50])}))
    assert "'Entrez_Gene_Id'" in notes


@pytest.mark.parametrize(("yes", "no"), [("+", ""), (True, False), ("TRUE", "FALSE"), ("yes", "no"), (1, 0)])
def test_contaminants_however_they_are_flagged(read, yes, no):
    adata, notes = read(annotated(Contaminant=[no, yes] + [no] * 58, Accession=GENES), SHEET.to_csv())
    assert_is(adata, COUNTS.drop("g1"))
    assert "'g1'" in notes


@pytest.mark.parametrize("place", ["before", "after"])
def test_columns_unlike_the_genes_are_left_out(read, place):
    total = COUNTS.sum()
    about = pd.DataFrame(
        {"total_reads": (2 * total + 7)[1:], "pct_mt": np.linspace(1.1, 4.2, 6), "assigned": total}, SAMPLES
    )
    table = SHEET.join(about.join(COUNTS.T) if place == "before" else COUNTS.T.join(about)).to_csv()
    adata, notes = read(table, table)
    assert_is(adata)
    assert_array_equal(adata.obs["total_reads"], about["total_reads"])
    assert "'total_reads', 'pct_mt', 'assigned'" in notes


def test_a_very_abundant_gene_is_no_total(read):
    table = COUNTS.copy()
    table.iloc[0] = COUNTS.sum() // 2
    assert not read(table.T.to_csv(), SHEET.to_csv())[1]
    table.iloc[0] = COUNTS.sum() * 2
    adata, notes = read(table.to_csv(), SHEET.to_csv())
    assert_is(adata, table)
    assert "'g0' of" in notes


def test_a_row_that_sums_the_others(read):
    adata, notes = read(pd.concat([COUNTS, COUNTS.sum().to_frame("library").T]).to_csv(), SHEET.to_csv())
    assert_is(adata)
    assert "'library'" in notes


@pytest.mark.parametrize("order", [slice(None), [*range(1, 7), 0]], ids=["names first", "names last"])
def test_rows_of_labels_serve_as_the_sheet(read, order):
    labels = SHEET.assign(Batch=[1, 1, 1, 2, 2, 2], diet=["fat", "", "lean", "lean", "fat", "fat"]).T
    adata, notes = read(pd.concat([labels, COUNTS]).reset_index(names="Sample").iloc[:, order].to_csv(index=False))
    assert_is(adata)
    assert adata.obs["Batch"].tolist() == [1, 1, 1, 2, 2, 2]
    assert adata.obs["diet"].isna().tolist() == [False, True, False, False, False, False]
    assert "'group', 'Batch', 'diet'" in notes


def test_a_first_gene_with_a_stray_word_is_no_row_of_labels(read):
    table = COUNTS.astype(object)
    table.iloc[0] = ["low", "NA", "NA", "NA", "NA", "NA"]
    with pytest.raises(ValueError, match="text 'low'"):
        read(table.to_csv(), SHEET.to_csv())


def workbook(**tabs):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, frame in tabs.items():
        tab = book.create_sheet(name)
        for row in [list(frame), *frame.to_numpy(dtype=object).tolist()]:
            tab.append(row)
    return book


@pytest.mark.parametrize("strict", [None, ["group"]])
def test_a_tab_that_lists_features_is_no_sheet(read, strict):
    data = SHEET.join(COUNTS.T).reset_index(names="SampleID")
    data.insert(0, "Idx", range(1, 7))
    peaks = pd.DataFrame({"Idx": range(1, 61), "Name": GENES, "Label": "a compound"})
    book = workbook(Data=data, Peak=peaks)
    assert_is(read(book, book, strict=strict)[0])
    book = workbook(Data=data, Peak=peaks, Samples=SHEET.assign(site="north").reset_index())
    adata, notes = read(book, book, strict=strict)
    assert_is(adata)
    assert "sample sheet from the tab 'Samples'" in notes


@pytest.mark.parametrize("form", ["GSM10{}", "liver {}", "lib_{}"])
def test_a_series_matrix_as_the_sheet(read, form):
    def line(name, cell):
        return "\t".join([name, *(f'"{cell.format(i, "ab"[i % 2])}"' for i in reversed(range(6)))]) + "\n"

    fields = {"title": "liver {}", "geo_accession": "GSM10{}", "characteristics_ch1": "group: {1}"}
    lines = [line(f"!Sample_{name}", cell) for name, cell in (fields | {"description": "lib_{}"}).items()]
    empty = f"!series_matrix_table_begin\n{line('ID_REF', 'GSM10{}')}!series_matrix_table_end\n"
    series = '!Series_title\t"A study"\n\n' + "".join(lines) + empty
    table = COUNTS.set_axis([form.format(i) for i in range(6)], axis=1)
    assert_is(read(table.to_csv(sep="\t"), series)[0])
    with pytest.raises(ValueError, match="pass this file as `samples`"):
        read(series)


def test_an_sdrf(read):
    header = "Source Name\tgroup\tProtocol REF\tComment[FASTQ_URI]\tProtocol REF\n"
    rows = [f"{name}\t{group}\tP-1\t{name}_{end}.fq\tP-2\n" for name, group in SHEET["group"].items() for end in (1, 2)]
    for strict in (None, ["group"], ["Protocol REF_2"]):
        adata, notes = read(COUNTS.to_csv(), header + "".join(rows), strict=strict)
        assert_is(adata)
        assert set(adata.obs["Protocol REF_2"]) == {"P-2"}
        assert "'Protocol REF'" in notes
    with pytest.raises(ValueError, match=r"several columns called 'Protocol REF'.*'Protocol REF_1'"):
        read(COUNTS.to_csv(), header + "".join(rows), strict=["Protocol REF"])


def sdrf(*times):
    diseases = ["normal", "Not Available", "not applicable", "T2D"]
    rows = [f"s{i}\t{time}\t{disease}\n" for i, (time, disease) in enumerate(zip(times, diseases, strict=True))]
    return "Source Name\tFactor Value[time]\tUnit[time unit]\tFactor Value[disease]\n" + "".join(rows)


def test_an_sdrf_with_mixed_units_gives_no_numbers(read):
    table = "gene,s0,s1,s2,s3\nA,1,2,3,4\nB,5,6,7,8\n"
    mixed = sdrf("30\tminute", "2\thour", "6\thour", "not available\t")
    with pytest.raises(
        ValueError, match=r"'Factor Value\[time\]', the values are in different units: '30 minute', '2 h"
    ):
        read(table, mixed)
    assert read(table, mixed, strict=[])[0].obs["Factor Value[time]"][:2].tolist() == ["30 minute", "2 hour"]
    obs = read(table, sdrf("0\tminute", "1\thour", "6\thours", "not available\t"))[0].obs
    assert obs["Factor Value[time]"].fillna(-1).tolist() == [0, 1, 6, -1]
    assert obs["Factor Value[disease]"].isna().tolist() == [False, True, False, False]


def test_a_cls_file_is_named(read):
    with pytest.raises(ValueError, match=r"CLS file of GSEA's.*Write a sample sheet"):
        read("gene,a,b,c\nA,1,2,3\nB,5,6,7\n", "3 2 1\n# ctl drug\nctl ctl drug\n")
