"""Tables and plots pick a comparison by the same words."""

import inspect

import pytest

import combatcor as cc

from helpers import assert_same, corrected, ignoring, refused, study

WORDS = {"key", "group", "reference", "within", "cell_type"}


@pytest.fixture(scope="module")
def adata():
    adata = study(60)
    cc.tl.de(adata, "dose", pairwise=True, interaction="status", batch_key="batch")
    return adata


def test_whatever_takes_a_group_takes_all_the_words():
    functions = [getattr(part, name) for part in (cc.get, cc.pl) for name in part.__all__]
    taken = {function.__name__: set(inspect.signature(function).parameters) for function in functions}
    choosing = {name: words for name, words in taken.items() if "group" in words}
    assert {"de_table", "volcano", "heatmap", "pvalues"} <= set(choosing)
    assert [name for name, words in choosing.items() if not words >= WORDS] == []


@pytest.mark.parametrize(
    ("words", "query", "n_comparisons"),
    [
        ({"reference": "d14"}, "reference == 'd14'", 3),
        ({"within": "treated - control"}, "within == 'treated - control'", 3),
        ({"group": "d21", "within": ["control", "treated"]}, "group == 'd21' and within != 'treated - control'", 4),
        (
            {"group": "d21", "reference": "d7", "within": "treated"},
            "group == 'd21' and reference == 'd7' and within == 'treated'",
            1,
        ),
    ],
)
def test_the_table_is_narrowed_by_each_word(adata, words, query, n_comparisons):
    table = cc.get.de_table(adata, **words)
    assert len(table) == 60 * n_comparisons
    assert_same(table, cc.get.de_table(adata).query(query).reset_index(drop=True))


def test_the_table_is_a_copy(adata):
    table = cc.get.de_table(adata)
    table.loc[:, "pvals"] = 2.0
    assert cc.get.de_table(adata)["pvals"].max() <= 1


def test_a_label_that_is_not_there_lists_the_choices(adata):
    with refused(adata, r"Unknown `reference` 'd21'. Choose from 'd7'\."):
        cc.get.de_table(adata, group="d14", reference="d21")
    with refused(adata, "Unknown cell type 'T'. There is none"):
        cc.get.de_table(adata, cell_type="T")


def test_a_single_step_answers_to_its_reference():
    adata = corrected()
    cc.tl.gls_de(adata, "status")
    assert_same(cc.get.de_table(adata, reference="control"), cc.get.de_table(adata))
    with refused(adata, "Choose from 'control'"):
        cc.get.de_table(adata, reference="treated")
    with refused(adata, "Unknown `within` 'F'. There is none"):
        cc.get.de_table(adata, within="F")


@pytest.mark.parametrize("order", [("de", "pseudobulk_de"), ("pseudobulk_de", "de")])
def test_of_a_bulk_and_a_pseudobulk_result_the_choice_is_named(order):
    cells = cc.datasets.simulate_cells(n_cell_types=1, n_cells=20, n_genes=60)
    for key in order:
        with ignoring(""):
            options = {"sample_key": "sample"} if key == "pseudobulk_de" else {"values": "counts", "min_count": 0}
            getattr(cc.tl, key)(cells, "group", method="one_step", **options)
    for read in (cc.get.de_table, cc.report.methods, cc.pl.volcano, cc.pl.samples, cc.pl.design):
        with pytest.warns(cc.AnalysisWarning, match=f"latest result, '{order[1]}', and not '{order[0]}'. Pass `key`"):
            read(cells)
        read(cells, key=order[0])
