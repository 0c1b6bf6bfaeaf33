"""The volcano, the MA plot and the forest plot."""

from itertools import combinations

import anndata as ad
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex

import combatcor as cc

from helpers import DATA, close, counts, ignoring, refused, study


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def adata():
    """Counts, in which most changes are rises. The filter drops g0."""
    adata = counts(300)
    adata.X[:, 0] = 0
    adata.X[:, 1:13] *= np.where(adata.obs[["status"]] == "treated", 2 ** np.arange(12) // 8 + 2, 1)
    adata.var["symbol"] = [f"LONGSYMBOL{i:05d}" for i in range(300)]
    with ignoring(""):
        cc.tl.de(adata, "status", batch_key="batch", method="one_step")
    return adata


@pytest.fixture(scope="module")
def cells():
    """Three cell types. The second lacks the first gene."""
    cells = cc.datasets.simulate_cells(((3, 3), (3, 3)), n_genes=150)
    cells.X = cells.X.toarray()
    cells.X[:, 0] = (cells.X[:, 0] + 3) * (cells.obs["cell_type"] != "type2")
    cells.X[:, 0] *= np.where((cells.obs["cell_type"] == "type3") & (cells.obs["group"] == "treated"), 9, 1)
    with ignoring(""):
        cc.tl.pseudobulk_de(cells, "group", sample_key="sample", cell_type_key="cell_type", batch_key="batch")
    return cells


def texts(parts):
    return [part.get_text() for part in parts]


def dashed(ax):
    return [line for line in ax.lines if line.get_linestyle() == "--"]


@pytest.mark.parametrize("plot", ["volcano", "ma"])
def test_each_gene_is_drawn_where_the_table_has_it_and_counted(adata, plot):
    table, ax = cc.get.de_table(adata), getattr(cc.pl, plot)(adata, fdr=0.01)
    table["height"] = -np.log10(table["pvals"])
    columns = ["logfoldchanges", "height"] if plot == "volcano" else ["means", "logfoldchanges"]
    kinds = ["pvals_adj >= 0.01", "pvals_adj < 0.01 and scores < 0", "pvals_adj < 0.01 and scores > 0"]
    rest, down, up = (table.query(kind) for kind in kinds)
    for line, part in zip(ax.lines, (rest, down, up), strict=False):
        close(line.get_xydata(), part[columns])
    assert texts(ax.get_legend().get_texts()) == [f"{len(down)} down", f"{len(up)} up, at 1% FDR"]
    assert {ax.get_xlabel(), ax.get_ylabel()} - {"−log10 p", "mean log2 CPM"} == {"log2 fold change"}
    assert not dashed(ax)


def test_the_volcano_spans_its_genes_however_long_their_names(adata):
    effects, (low, high) = cc.get.de_table(adata)["logfoldchanges"], cc.pl.volcano(adata).get_xlim()
    assert effects.max() > -3 * effects.min()
    assert low < effects.min() < effects.max() < high
    assert high - low < 1.2 * np.ptp(effects)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"groupby": "status"}, "log fold change"),
        ({"groupby": "status", "log_base": 10}, "log2 fold change"),
        ({"groupby": "age", "log_base": 2}, "log2 fold change per unit"),
    ],
)
def test_the_axis_says_log2_only_where_the_base_is_known(options, name):
    adata = study()
    cc.tl.de(adata, **options, batch_key="batch")
    assert cc.pl.volcano(adata).get_xlabel() == cc.pl.forest(adata, "g1").get_xlabel() == name


@pytest.mark.parametrize("plot", [cc.pl.volcano, cc.pl.ma])
def test_the_labelled_genes_are_chosen_by_id_or_symbol(adata, plot):
    ax, table = plot(adata, genes=["g200", "LONGSYMBOL00007", "g7"]), cc.get.de_table(adata).set_index("names")
    assert texts(ax.texts) == ["LONGSYMBOL00200", "LONGSYMBOL00007"]
    close([label.xy[plot is cc.pl.ma] for label in ax.texts], table["logfoldchanges"][["g200", "g7"]])
    assert not plot(adata, genes=[]).texts
    assert not plot(adata, n_labels=0).texts
    with pytest.warns(cc.AnalysisWarning, match="not tested in this comparison, and are not shown: 'g0'"):
        assert texts(plot(adata, genes=["g0", "g7"]).texts) == ["LONGSYMBOL00007"]
    with refused(adata, "Unknown gene 'g7x'. Choose from 'g7'"):
        plot(adata, genes="g7x")
    with refused(adata, "`fdr` is a share"):
        plot(adata, fdr=5)


def test_three_panels_fit_a_page(adata, cells):
    figure, axes = pyplot.subplots(1, 3, figsize=(7.2, 2.6), layout="constrained")
    cc.pl.volcano(adata, n_labels=5, ax=axes[0])
    cc.pl.ma(adata, n_labels=5, ax=axes[1])
    cc.pl.forest(cells, cells.var_names[0], ax=axes[2])
    for panels in (axes, cc.pl.samples(cells, cell_type="type1")):
        figure = panels[0].figure
        figure.canvas.draw()
        boxes = [ax.get_tightbbox() for ax in panels]
        assert (len(boxes), figure.get_figwidth()) == (3, 7.2)
        assert all(figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in boxes)
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    for ax in axes[:2]:
        labels = [label.get_window_extent() for label in ax.texts]
        assert not any(a.overlaps(b) for a, b in combinations(labels, 2))
        assert all(ax.bbox.count_contains(box.corners()) == 4 for box in labels)


def test_the_forest_has_a_row_per_cell_type_and_says_where_the_gene_was_not_tested(cells):
    gene = cells.var_names[0]
    ax, rows = cc.pl.forest(cells, gene), cc.get.de_table(cells).query("names == @gene")
    assert ax.get_title() == f"{gene}: treated against control"
    assert texts(ax.get_yticklabels()) == ["type1", "type2", "type3"]
    intervals, points = ax.collections
    close(points.get_offsets(), np.column_stack([rows["logfoldchanges"], [0, 2]]))
    close(np.array(intervals.get_segments())[:, :, 0], rows[["ci_low", "ci_high"]])
    assert list(rows["pvals_adj"] < 0.05) == [False, True]
    assert [to_hex(fill) != "#ffffff" for fill in points.get_facecolors()] == [False, True]
    assert [label.get_position()[1] for label in ax.texts if label.get_text() == "not tested"] == [1]
    assert texts(cc.pl.forest(cells, gene, cell_type=["type3", "type1"]).get_yticklabels()) == ["type1", "type3"]
    with refused(cells, "Genes that the filter dropped"):
        cc.pl.forest(cells, gene, cell_type="type2")


def test_the_forest_of_an_interaction_and_its_refusals():
    adata = study()
    adata.var_names, adata.X[:, 5] = ["twin", "twin", *adata.var_names[2:]], 1
    with ignoring(""):
        cc.tl.de(adata, "dose", interaction="status", batch_key="batch")
    names = texts(cc.pl.forest(adata, "g3", group="d21").get_yticklabels())
    assert names == [f"d21 against d7 ({within})" for within in ("control", "treated", "treated - control")]
    for gene, message in [("twin", "Make `var_names` unique"), ("g5", "was not tested"), (["g3"], "one id")]:
        with ignoring("not unique"), refused(adata, message):
            cc.pl.forest(adata, gene)
    adata = study()
    cc.tl.de(adata, "dose", joint=True, batch_key="batch")
    for plot in (cc.pl.ma, lambda adata: cc.pl.forest(adata, "g3")):
        with refused(adata, "joint test"):
            plot(adata)


@pytest.mark.parametrize("version", [1, 2])
def test_results_of_earlier_releases_are_drawn(version):
    adata = ad.read_h5ad(DATA / "formats" / f"version_{version}.h5ad")
    for key, words in (("gls_de", {}), ("pseudobulk_de", {"cell_type": adata.obs["cell_type"].iloc[0]})):
        best = cc.get.de_table(adata, key, **words).iloc[0]
        close(cc.pl.ma(adata, key, **words).texts[0].xy, best[["means", "logfoldchanges"]])
        assert not dashed(cc.pl.volcano(adata, key, **words))
        points = cc.pl.forest(adata, best["names"], key=key, **words).collections[1].get_offsets()
        close(points, [[best["logfoldchanges"], 0]])
    with pytest.raises(ValueError, match="no shrunken effects"):
        cc.pl.ma(adata, "gls_de", shrunk=True)


def test_long_names_in_the_forest_leave_their_reference_to_the_title():
    adata, stem = study(), "a rather long name for the dose of "
    adata.obs["dose"] = stem + adata.obs["dose"]
    cc.tl.de(adata, "dose", batch_key="batch", covariates="status")
    ax = cc.pl.forest(adata, "g3")
    assert texts(ax.get_yticklabels()) == [f"{stem}d14", f"{stem}d21"]
    assert " ".join(ax.get_title().split()).startswith("g3: against a rather")
