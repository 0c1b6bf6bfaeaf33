"""The plots across comparisons show the table's numbers, and keep long names apart."""

from itertools import combinations

import numpy as np
import pytest

import combatcor as cc

from helpers import close, ignoring, refused

SUMS = {"one": "treated - control", "both": "(treated + treated2)/2 - control"}


@pytest.fixture(scope="module")
def adata():
    adata = cc.datasets.simulate([[5, 3, 2], [3, 4, 3], [2, 3, 5]], n_genes=200, de_fraction=0.2)
    adata.obs["hours"] = np.resize([0, 2, 24], adata.n_obs)
    cc.tl.de(adata, "group", contrast=SUMS, batch_key="batch")
    cc.tl.gene_sets(adata, {f"set {i}": adata.var_names[20 * i : 20 * i + 20] for i in range(4)})
    return adata


def ticks(axis):
    return [" ".join(label.get_text().split()) for label in axis.get_ticklabels()]


def column(adata, name):
    return cc.get.de_table(adata).pivot(index="group", columns="names", values=name).loc[list(SUMS)]


def test_overview(adata):
    ax, signs = cc.pl.overview(adata, fdr=0.1), np.sign(column(adata, "logfoldchanges"))
    down, up = (((column(adata, "pvals_adj") < 0.1) & (signs == sign)).sum(axis=1).tolist() for sign in (-1, 1))
    assert min(down + up) > 0
    assert [bar.get_width() for bar in ax.patches] == [-count for count in down] + up
    assert [text.get_text() for text in ax.texts] == list(map(str, down + up))
    assert ticks(ax.yaxis) == [f"{name}: {text}" for name, text in SUMS.items()]


def test_overview_of_a_joint_test(adata):
    joint = cc.tl.de(adata, "group", joint=True, batch_key="batch", copy=True)
    assert [bar.get_width() for bar in cc.pl.overview(joint).patches] == [
        (cc.get.de_table(joint)["pvals_adj"] < 0.05).sum()
    ]
    with refused(joint, "no effects to plot"):
        cc.pl.dotplot(joint)


def test_dotplot_of_genes(adata):
    table = cc.get.de_table(adata)
    genes = table["names"].iloc[[150, 0, 5]].tolist()
    ax = cc.pl.dotplot(adata, genes)
    dots, fdrs = ax.collections[0], column(adata, "pvals_adj")[genes].to_numpy().ravel()
    assert ticks(ax.xaxis) == genes
    assert dots.get_offsets().tolist() == [[x, y] for y in range(2) for x in range(3)]
    close(dots.get_array(), column(adata, "logfoldchanges")[genes].to_numpy().ravel())
    assert (dots.get_edgecolors()[:, 0] == 0).tolist() == (fdrs < 0.05).tolist()
    assert (np.diff(dots.get_sizes()[np.argsort(fdrs)]) <= 0).all()
    assert set(table.groupby("group", observed=True)["names"].head(2)) <= set(
        ticks(cc.pl.dotplot(adata, n_top=4).xaxis)
    )


def test_dotplot_of_sets(adata):
    ax, names = cc.pl.dotplot(adata, sets=["set 3", "set 0"]), ["set 3", "set 0"]
    expected = cc.get.gene_set_table(adata).pivot(index="set", columns="group", values="scores").loc[names, list(SUMS)]
    assert ticks(ax.yaxis) == names
    close(ax.collections[0].get_array(), expected.to_numpy().ravel())
    assert sorted(ticks(cc.pl.dotplot(adata, sets=True, fdr=1).yaxis)) == [f"set {i}" for i in range(4)]


def test_a_gene_that_a_cell_type_lacks_is_a_cross():
    cells = cc.datasets.simulate_cells([[4, 4]], n_cell_types=2, n_cells=200, cell_range=2, n_genes=100)
    cells.X = cells.X.toarray()
    gene = cells.var_names[cells.X.sum(axis=0).argmax()]
    cells.X[(cells.obs["cell_type"] == "type2").to_numpy(), cells.var_names.get_loc(gene)] = 0
    cc.tl.pseudobulk_de(cells, "group", sample_key="sample", cell_type_key="cell_type")
    ax = cc.pl.dotplot(cells, gene)
    assert [dots.get_offsets().tolist() for dots in ax.collections] == [[[0, 0]], [[0, 1]]]
    assert (ticks(ax.yaxis), ax.get_title()) == (["type1", "type2"], "treated against control")


def test_compare(adata):
    effects, called = column(adata, "logfoldchanges").T, column(adata, "pvals_adj").T < 0.05
    for ax, (x, y) in [(cc.pl.compare(adata), SUMS), (cc.pl.compare(adata, {"group": "both"}, "one"), ("both", "one"))]:
        kinds = [~called[x] & ~called[y], called[x] & ~called[y], called[y] & ~called[x], called[x] & called[y]]
        for line, rows in zip(ax.lines, kinds, strict=False):
            assert sorted(line.get_xydata().tolist()) == sorted(effects.loc[rows, [x, y]].to_numpy().tolist())
        assert " ".join(ax.get_xlabel().split()).startswith(f"{x}: {SUMS[x]}")


def test_compare_two_results(adata):
    adata = cc.tl.de(adata, "group", reference="control", batch_key="batch", key_added="plain", copy=True)
    ax = cc.pl.compare(adata, "one", {"group": "treated", "key": "plain"})
    close(*np.vstack([line.get_xydata() for line in ax.lines[:4]]).T)


def test_genes_over_time(adata):
    genes = adata.var_names[[7, 2, 4]].tolist()
    axes = cc.pl.gene(adata, genes, x="hours", color="group")
    means = adata.to_df("de_adjusted").groupby([adata.obs["group"], adata.obs["hours"]], observed=True).mean()
    for ax, gene in zip(axes, genes, strict=True):
        assert ax.get_title() == gene
        close(ax.collections[0].get_offsets()[:, 1], adata.to_df("de_adjusted")[gene])
        close(np.concatenate([line.get_ydata() for line in ax.lines]), means[gene])
        close(ax.lines[1].get_xdata(), [0, 2, 24])
    assert [ax.get_title() for ax in cc.pl.gene(adata, genes[:2])] == genes[:2]


@pytest.mark.parametrize("plot", [cc.pl.overview, cc.pl.dotplot, lambda adata: cc.pl.forest(adata, adata.var_names[0])])
def test_thirty_long_names_stay_apart_and_on_the_page(plot):
    adata = cc.datasets.simulate([[3] * 9], n_genes=60)
    adata.obs["group"] = adata.obs["group"].cat.rename_categories("CD4+ T central memory, {} for 6 hours".format)
    pairs = list(combinations(adata.obs["group"].cat.categories, 2))[:30]
    cc.tl.de(
        adata, "group", contrast={f"A question with a long name, {i}": f"{b} - {a}" for i, (a, b) in enumerate(pairs)}
    )
    ax = plot(adata)
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert [name.partition(":")[0][-2:].strip() for name in ticks(ax.yaxis)] == list(map(str, range(30)))
    assert not any(upper.overlaps(lower) for upper, lower in combinations(boxes, 2))
    assert min(box.x0 for box in boxes) >= 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda adata: cc.pl.overview(adata, group="on"), "Unknown group 'on'. Choose from 'one'"),
        (lambda adata: cc.pl.dotplot(adata, "gene1", sets=True), "`genes` or `sets`"),
        (lambda adata: cc.pl.dotplot(adata, adata.var_names), "1 to 100 genes or sets, and these are 200"),
        (lambda adata: cc.pl.dotplot(adata, sets="set 9"), "Unknown set 'set 9'"),
        (lambda adata: cc.pl.compare(adata, "one"), "Name two comparisons"),
        (lambda adata: cc.pl.compare(adata, "one", {}), "In `y`: The result has several comparisons"),
        (lambda adata: cc.pl.compare(adata, "one", {"grop": "both"}), "Unknown word in `y`: 'grop'"),
        (lambda adata: cc.pl.gene(adata, adata.var_names[:40]), "too many panels"),
        (lambda adata: cc.pl.gene(adata, adata.var_names[:2], x="nope"), "Unknown obs column 'nope'"),
    ],
)
def test_refusals(adata, call, message):
    with refused(adata, message):
        call(adata)


@pytest.fixture(scope="module")
def cells():
    """The second type has no sample of the last group."""
    cells = cc.datasets.simulate_cells([[3, 3, 2], [2, 3, 3]], n_cell_types=2, n_genes=150, cell_range=2, effect=2)
    kept = (cells.obs["cell_type"] == "type1") | (cells.obs["group"] != "treated2")
    with ignoring("not compared|Normalised by TMM"):
        cc.tl.pseudobulk_de(
            cells, "group", sample_key="sample", cell_type_key="cell_type", batch_key="batch", mask_obs=kept
        )
    sets = {name: cells.var_names[np.sign(cells.var["effect"]) == sign] for name, sign in (("up", 1), ("down", -1))}
    cc.tl.gene_sets(cells, sets | {"other": cells.var_names[-30:]}, min_size=3)
    return cells


@pytest.mark.parametrize("sets", [False, True])
def test_overview_of_cell_types_is_a_grid(cells, sets):
    ax, table = cc.pl.overview(cells, sets=sets), (cc.get.gene_set_table if sets else cc.get.de_table)(cells)
    assert (ticks(ax.yaxis), ticks(ax.xaxis)) == (["type1", "type2"], [f"treated{n} against control" for n in ("", 2)])
    expected = {(1, 1): "not tested"}
    for (cell_type, group), rows in table.query("pvals_adj < 0.05").groupby(["cell_type", "group"], observed=True):
        place = int(group == "treated2"), int(cell_type == "type2")
        expected[place] = f"▼{(rows['scores'] < 0).sum()}  ▲{(rows['scores'] > 0).sum()}"
    assert {text.get_position(): text.get_text() for text in ax.texts} == expected


@pytest.mark.parametrize("sets", [False, True])
def test_compare_two_cell_types(cells, sets):
    ax = cc.pl.compare(cells, {"cell_type": "type1", "group": "treated"}, "type2", sets=sets)
    table = (cc.get.gene_set_table if sets else cc.get.de_table)(cells, group="treated")
    by, effect = ("set", "scores") if sets else ("names", "logfoldchanges")
    expected = table.pivot(index=by, columns="cell_type", values=effect).dropna()
    drawn = np.vstack([line.get_xydata() for line in ax.lines[:4]])
    close(sorted(map(tuple, drawn)), sorted(map(tuple, expected.to_numpy())))
    assert ax.get_ylabel().startswith("type2, treated against control")


def test_dotplot_of_sets_across_cell_types(cells):
    ax, table = (
        cc.pl.dotplot(cells, sets=["up", "down"], group="treated"),
        cc.get.gene_set_table(cells, group="treated"),
    )
    assert (ticks(ax.yaxis), ticks(ax.xaxis)) == (["up", "down"], ["type1", "type2"])
    expected = table.pivot(index="set", columns="cell_type", values="scores").loc[["up", "down"]]
    close(ax.collections[0].get_array(), expected.to_numpy().ravel())
