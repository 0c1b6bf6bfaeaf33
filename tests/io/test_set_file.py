"""Gene sets as people keep them."""

import csv
import gzip
from itertools import zip_longest

import numpy as np
import openpyxl
import pandas as pd
import pytest

import combatcor as cc
from combatcor._messages import collected_warnings
from combatcor.io._gene_sets import open_sets


def pairs(sets):
    return [[name, gene] for name, genes in sets.items() for gene in genes]


def turned(rows):
    return [list(row) for row in zip_longest(*rows, fillvalue="")]


LAYOUTS = {
    "gmt": lambda sets: [[name, "https://example.org/sets", *genes] for name, genes in sets.items()],
    "gmt with na": lambda sets: [[name, "na", *genes] for name, genes in sets.items()],
    "gmt with no descriptions": lambda sets: [[name, *genes] for name, genes in sets.items()],
    "enrichr": lambda sets: [[name, "", *(f"{gene},0.5" for gene in genes), ""] for name, genes in sets.items()],
    "gmx": lambda sets: turned(LAYOUTS["gmt with na"](sets)),
    "gmx with no descriptions": lambda sets: turned(LAYOUTS["gmt with no descriptions"](sets)),
    "pairs": pairs,
    "decoupler": lambda sets: [["source", "target", "weight"], *([*pair, "1"] for pair in pairs(sets))],
    "msigdbr": lambda sets: [["gs_cat", "gene_symbol", "gs_name"], *(["H", *pair[::-1]] for pair in pairs(sets))],
    "from R": lambda sets: [["Term", "Gene"], *([str(i + 1), *pair] for i, pair in enumerate(pairs(sets)))],
    "lists": lambda sets: [["Pathway", "Genes"], *([name, ", ".join(genes)] for name, genes in sets.items())],
    "gmt with a header": lambda sets: [["Name", "Description", "Genes"], *LAYOUTS["gmt with na"](sets)],
}


def read(path, rows=None, delimiter="\t", end="\n", encoding="utf-8"):
    if isinstance(rows, str):
        path.write_text(rows)
    elif path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([int(cell) if cell.isdigit() else cell or None for cell in row])
        book.save(path)
    else:
        lines = (delimiter.join(f'"{cell}"' if delimiter in cell else cell for cell in row) for row in rows)
        data = "".join(line + end for line in lines).encode(encoding)
        path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    with collected_warnings() as notes:
        return cc.io.read_gene_sets(path), "\n".join(notes)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("layout", LAYOUTS)
def test_random_sets_come_back_from_each_layout(tmp_path, layout, seed):
    rng = np.random.default_rng([seed, list(LAYOUTS).index(layout)])
    pattern, title = (
        rng.choice(["CD{}", "Ifit{}", "ENSG{:011}", "1{}"]),
        rng.choice(["réponse {}, early", "KEGG_SET_{}"]),
    )
    genes = [pattern.format(i) for i in range(rng.choice([40, 900]))]
    sets = {
        title.format(i): rng.choice(genes, rng.integers(3, 30), replace=False).tolist()
        for i in range(rng.integers(2, 25))
    }
    rows = LAYOUTS[layout](sets)
    rows.insert(rng.integers(1, len(rows)), [""] * rng.integers(1, 4))
    rows = [[], [["Our gene sets"], []], [["# from the lab", "2024"]]][rng.integers(3)] + rows
    style = {
        "delimiter": rng.choice(list("\t,;")),
        "end": rng.choice(["\n", "\r\n", "\r"]),
        "encoding": rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    }
    found, notes = read(tmp_path / rng.choice(["sets.txt", "sets.csv.gz", "sets.xlsx"]), rows, **style)
    assert found == sets
    assert ("have no descriptions" in notes) == ("no descriptions" in layout)
    assert ("weights are not used" in notes) == (layout == "enrichr")


@pytest.mark.parametrize(
    "descriptions",
    [
        ("KEGG", "KEGG"),
        ("M5891", "M5920"),
        ("WP4", "WP15"),
        ("Smith, 2020", "Li, 2021"),
        ("R-HSA-100", "STAT1"),
        ("MYC", "JUN"),
        ("3", "3"),
        ("", "STAT1"),
        ("Hypoxia", "Apoptosis"),
    ],
    ids=str,
)
def test_descriptions_that_look_a_little_like_genes_stay_out(tmp_path, descriptions):
    genes = ["4599", "7157", "9"] if descriptions[0] == "3" else ["MX1", "ALB", "CD4"]
    sets = {"MYC_targets": genes, "JUN_targets": genes[::-1]}
    rows = [[name, text, *own] for (name, own), text in zip(sets.items(), descriptions, strict=True)]
    assert read(tmp_path / "sets.gmt", rows) == (sets, "")


@pytest.mark.parametrize("delimiter", "\t,;")
@pytest.mark.parametrize("layout", ["pairs", "description last", "a gene per line", "gmt", "gmx"])
def test_a_cell_may_have_line_breaks(tmp_path, layout, delimiter):
    sets = {"Low oxygen": ["EPO", "CA9"], "Cell cycle": [f"CDK{i}" for i in range(30)], "Type I": ["MX1", "OAS1"]}
    about = {"Low oxygen": 'From a review,\n\nof "hypoxia"', "Cell cycle": "Mitosis", "Type I": "Antiviral\n" * 25}
    lines = [[name, about[name], *genes] for name, genes in sets.items()]
    rows = {
        "pairs": [["set", "description", "gene"], *([name, about[name], gene] for name, gene in pairs(sets))],
        "description last": [["set", "gene", "description"], *([*pair, about[pair[0]]] for pair in pairs(sets))],
        "a gene per line": [["set", "genes"], *([name, "\n".join(genes)] for name, genes in sets.items())],
        "gmt": lines,
        "gmx": turned(lines),
    }[layout]
    with (tmp_path / "sets.txt").open("w", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    with collected_warnings():
        assert cc.io.read_gene_sets(tmp_path / "sets.txt") == sets


def test_stray_quotation_marks_do_not_join_the_lines_of_a_gmt(tmp_path):
    text = 'first\t"cut short\tEPO\tCA9\nsecond\tna\tMX1\nthird\tthe 5"\tCDK1\tPLK1\tMYC\n'
    sets = {"first": ["EPO", "CA9"], "second": ["MX1"], "third": ["CDK1", "PLK1", "MYC"]}
    assert read(tmp_path / "sets.gmt", text) == (sets, "")


MARKERS = {"T cell": ["CD3D", "CD3E"], "B cell": ["MS4A1", "CD79A", "CD19", "PAX5", "BANK1", "FCRL1", "CD22"]}
MARKERS["Monocyte"] = ["LYZ", "CD14", "S100A8"]


def numbered(rows):
    return [[str(i), *row] for i, row in enumerate(rows, 1)]


@pytest.mark.parametrize("file", ["sets.txt", "sets.gmx", "sets.xlsx"])
@pytest.mark.parametrize("filler", ["", "NA", "#N/A", "#REF!", "-"])
@pytest.mark.parametrize("counter", [None, [], [""], ["No."]], ids=["plain", "R", "pandas", "titled"])
def test_fillers_and_row_numbers_are_no_genes_of_a_column(tmp_path, file, filler, counter):
    body = [list(row) for row in zip_longest(*MARKERS.values(), fillvalue=filler)]
    rows = [list(MARKERS), *body] if counter is None else [[*counter, *MARKERS], *numbered(body)]
    assert read(tmp_path / file, rows)[0] == MARKERS


def test_small_sets_under_shared_descriptions_and_rules_of_hashes(tmp_path):
    rows = [[f"pair_{i}", ("secreted", "contact")[i % 2], "EGFR", f"FGF{i}"] for i in range(8)]
    found = read(tmp_path / "sets.gmt", [*rows[:4], ["#####"], ["##", "the rest"], *rows[4:]])[0]
    assert found == {row[0]: row[2:] for row in rows}


def test_sets_may_be_called_by_numbers(tmp_path):
    rows = numbered(["cluster", *genes[:2], "ACTB"] for genes in MARKERS.values())
    assert read(tmp_path / "sets.gmt", rows)[0] == {row[0]: row[2:] for row in rows}


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("term,genes", '{name},"c(""{quoted}"")"'),
        ('"term" "genes"', '"{name}" "{joined}"'),
        ('"","x"', '"{name}","{joined}"'),
        ("term,Gene,genes", '{name},{size},"{joined}"'),
        ("", "{name}\tna\t{joined}"),
    ],
)
def test_all_genes_of_a_set_in_one_cell(tmp_path, header, line):
    lines = [
        line.format(name=name, size=len(genes), joined=",".join(genes), quoted='"", ""'.join(genes))
        for name, genes in MARKERS.items()
    ]
    assert read(tmp_path / "sets.gmt", "\n".join([header, *lines]))[0] == MARKERS


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (numbered(pairs(MARKERS)), "row per set and gene, but no header"),
        (numbered(pair[::-1] for pair in pairs(MARKERS)), "row per set and gene, but no header"),
        ([["Lymphoid", "Myeloid"], *turned([name, *genes] for name, genes in MARKERS.items())], "'Lymphoid', 'Myel"),
        ([["T cell"], ["CD3D"], ["CD3E"]], "no tab in view has a table.*a column for each"),
    ],
)
def test_workbooks_that_are_no_list_of_sets(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "sets.xlsx", rows)


def test_the_suffix_settles_a_square_of_names(tmp_path):
    rows = [[f"G{i}{j}" for j in range(4)] for i in range(4)]
    with pytest.raises(ValueError, match=r"rows or the columns.*\.gmt.*\.gmx"):
        read(tmp_path / "sets.txt", rows)
    assert read(tmp_path / "sets.gmt", rows)[0]["G00"] == ["G01", "G02", "G03"]
    assert read(tmp_path / "sets.gmx", rows)[0]["G00"] == ["G10", "G20", "G30"]


def test_gmx_whose_lines_end_with_their_last_gene(tmp_path):
    text = "up\tdown\nna\tna\nMX1\tALB\nOAS1\tTF\nISG15\nIRF7\n"
    assert read(tmp_path / "sets.txt", text)[0] == {"up": ["MX1", "OAS1", "ISG15", "IRF7"], "down": ["ALB", "TF"]}


def test_different_sets_of_one_name_are_numbered(tmp_path):
    sets, notes = read(tmp_path / "sets.gmt", "a\t\tX\na\t\tY\na (2)\t\tZ\na\t\tX\nb\t\tX\nb\t\tW\n")
    assert sets == {"a": ["X"], "a (3)": ["Y"], "a (2)": ["Z"], "b": ["X"], "b (2)": ["W"]}
    assert "numbered: 'a (3)', 'b (2)'" in notes


@pytest.mark.parametrize("slip", ["IFN response", "ifn  response", "ifn response.", "\uff49fn response"])
def test_a_set_that_a_slip_splits_is_warned_of(tmp_path, slip):
    rows = [["set", "gene"], ["heat", "BAG3"], ["ifn response", "MX1"], [slip, "OAS1"], ["ifn response", "ISG15"]]
    sets, notes = read(tmp_path / "sets.tsv", rows)
    assert sets == {"heat": ["BAG3"], "ifn response": ["MX1", "ISG15"], slip: ["OAS1"]}
    assert f"the sets 'ifn response' and {slip!r} differ only in" in notes


def test_sets_of_one_name_in_a_table_stay_apart_by_their_ids(tmp_path):
    text = "pathway_id pathway gene\nR1 a X\nR1 a Y\nR2 a Z\n"
    assert read(tmp_path / "sets.txt", text)[0] == {"a (R1)": ["X", "Y"], "a (R2)": ["Z"]}


@pytest.mark.parametrize("in_file", [True, False])
def test_every_column_of_numbers_that_is_left_out_is_named(tmp_path, in_file):
    table = pd.DataFrame({"source": "JUN", "target": list("XYZ"), "mor": [1, -1, 1], "score": 0.5, "weight": 1})
    table.to_csv(tmp_path / "net.csv", index=False, sep=";", decimal=",")
    with pytest.warns(cc.AnalysisWarning, match="columns 'mor', 'score' of .*weights are not used"):
        assert open_sets(tmp_path / "net.csv" if in_file else table).labels.tolist() == list("XYZ")


@pytest.mark.parametrize(
    "text",
    [
        "T cell,B cell,Monocyte\nCD3D,MS4A1,LYZ\nCD3E,CD79A,CD14\nCD2,,S100A8\n",
        ",T cell,B cell,Monocyte\n0,CD3D,MS4A1,LYZ\n1,CD3E,CD79A,CD14\n2,CD2,,S100A8\n",
        "T cell,B cell,Monocyte\nCD3D,MS4A1,LYZ\nCD3E,CD79A,CD14\nCD2,NA,S100A8\n",
        "p_val\tcluster\tgene\nCD3D\t0\tT cell\tCD3D\nCD3E\t0\tT cell\tCD3E\nCD2\t0\tT cell\tCD2\n"
        "MS4A1\t0\tB cell\tMS4A1\nCD79A\t0\tB cell\tCD79A\nLYZ\t0\tMonocyte\tLYZ, CD14, S100A8\n",
    ],
)
def test_short_lists_of_markers(tmp_path, text):
    expected = {"T cell": ["CD3D", "CD3E", "CD2"], "B cell": ["MS4A1", "CD79A"], "Monocyte": ["LYZ", "CD14", "S100A8"]}
    assert read(tmp_path / "markers.txt", text)[0] == expected


@pytest.mark.parametrize(
    "text",
    [
        "Gene stable ID\tGO term accession\nA\tGO:1\nA\tGO:2\nB\tGO:2",
        "A\tGO:1\nA\tGO:2\nB\tGO:2",
        "A\tGO:1, GO:2\nB\tGO:2",
    ],
)
def test_each_gene_with_its_terms(tmp_path, text):
    assert read(tmp_path / "terms.txt", text)[0] == {"GO:1": ["A"], "GO:2": ["A", "B"]}


def test_directions_and_the_choice_of_columns_are_named(tmp_path):
    notes = read(tmp_path / "sets.csv", "signature,tissue,gene,direction\na,lung,X,Up\na,lung,Y,down\n")[1]
    assert "columns 'direction' of" in notes
    assert "from 'signature', and the genes from 'gene'" in notes


def test_symbols_that_became_dates_are_warned_of(tmp_path):
    assert "'2-Sep'" in read(tmp_path / "sets.csv", "set,gene\na,MX1\na,2-Sep\n")[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("MX1\nOAS1\nISG15\n", "has no columns"),
        ('{\n "a": ["MX1", "OAS1"]\n}', "JSON or XML"),
        ("a\tX\t1\na\tY\t-1\na\tZ\t1\nb\tX\t1\nb\tW\t1\n", "row per set and gene, but no header.*'source'"),
        (
            "my_organ,my_class,my_genes\n" + "".join(f"Lung,T cell,G{i}\n" for i in range(9)),
            "row per set and gene, but no",
        ),
        ("cluster,pathway,gene\n1,a,X\n1,b,Y\n", "any of 'cluster', 'pathway' could name the sets"),
        ("set,gene\na,X\n,Y\n", "'Y' have no set"),
        ("set,gene\na,X\nb, early,Y\nb, early,Z\n", "more cells than its header"),
        ("a\tna\tX\n\tna\tY\n", "has no name"),
    ],
)
def test_what_cannot_be_read_is_called_what_it_is(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "sets.txt", text)
