"""Plots of the results of `tl.de` and `tl.pseudobulk_de`."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps, pyplot
from matplotlib.colors import to_rgba
from matplotlib.text import Text

import combatcor as cc

from helpers import assert_same, close, corrected, counts, ignoring, refused, study


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def adata():
    adata = study(120)
    adata.var["gene_name"] = [f"SYM{i}" for i in range(120)]
    adata.obs["donor"] = [f"p{i // 2}" for i in range(48)]
    cc.tl.de(adata, "status", batch_key="batch")
    return adata


def labels(texts):
    return [text.get_text() for text in texts]


def test_gene_by_id_or_symbol_before_and_after(adata):
    original = adata.X[:, 7].copy()
    adata.X = None
    for name in ("g7", "SYM7"):
        before, after = cc.pl.gene(adata, name)
        assert before.get_title() == "SYM7, before correction"
        close(before.collections[0].get_offsets()[:, 1], original)
        x, y = np.asarray(after.collections[0].get_offsets()).T
        close(y, adata.layers["de_adjusted"][:, 7])
        assert (x.round() == (adata.obs["status"] == "treated")).all()
    close(cc.pl.gene(adata[::-1, 5:], "g7")[0].collections[0].get_offsets()[:, 1], original)
    with refused(adata, "Unknown gene 'SYM777'. Choose from 'SYM77'"):
        cc.pl.gene(adata, "SYM777")


def test_gene_joins_subjects_and_refuses_an_ambiguous_symbol(adata):
    adata.var.loc["g1", "gene_name"] = "SYM0"
    with ignoring("share their 'batch'"):
        cc.tl.de(adata, "status", subject_key="donor")
    (ax,) = cc.pl.gene(adata, "g1")
    close([sorted(line.get_ydata()) for line in ax.lines], [sorted(own.X[:, 1]) for own in _by_donor(adata)])
    with refused(adata, "Name one by its id: 'g0', 'g1'"):
        cc.pl.gene(adata, "SYM0")


def _by_donor(adata):
    return [adata[adata.obs["donor"] == f"p{i}"] for i in range(24)]


def test_heatmap_scales_the_top_genes_of_both_directions(adata):
    ax, table = cc.pl.heatmap(adata, n_genes=3), cc.get.de_table(adata)
    top = pd.concat([table[table["scores"] > 0][:3], table[table["scores"] < 0][:3][::-1]])
    assert labels(ax.get_yticklabels()) == list(top["symbol"])
    values = adata[adata.obs.sort_values(["status", "batch"]).index, top["names"]].to_df("de_adjusted")
    close(ax.images[0].get_array(), ((values - values.mean()) / values.std()).T)
    assert labels(ax.child_axes[0].get_yticklabels()) == ["status", "batch"]
    assert labels(cc.pl.heatmap(adata, genes=["g9", "SYM2"]).get_yticklabels()) == ["SYM9", "SYM2"]


def test_samples_shows_depth_and_names_the_outlier():
    adata = counts(200)
    adata.X[5] = np.round(adata.X[5] * np.random.default_rng(0).lognormal(0, 1, 200))
    cc.tl.de(adata, "status", batch_key="batch")
    depth, variance = cc.pl.samples(adata)
    order = adata.obs.sort_values(["status", "batch"]).index
    close([bar.get_height() for bar in depth.patches], adata[order].X.sum(axis=1))
    assert labels(variance.texts) == ["s05"]


def test_the_released_plots_take_a_result(adata):
    before = adata.copy()
    assert cc.pl.design(adata).images[0].get_array().tolist() == [[11, 9, 4], [3, 9, 12]]
    assert cc.pl.design(adata, "dose").images[0].get_array().shape == (3, 3)
    u, s, _ = np.linalg.svd(adata.X - adata.X.mean(axis=0))
    control = adata.obs["status"] == "control"
    close(np.abs(cc.pl.pca(adata)[0].collections[0].get_offsets()), np.abs(u[:, :2] * s[:2])[control])
    close(cc.pl.pvalues(adata)[1].lines[0].get_ydata()[0], -np.log10(cc.get.de_table(adata)["pvals"].min()))
    assert "calibrated" in labels(cc.pl.calibration(adata)[0].get_yticklabels())
    close(cc.pl.zeta(adata, "de")[0].lines[1].get_xdata(), [1 / 48])
    assert_same(adata, before)
    with refused(adata, "has no Σ"):
        cc.pl.sigma(adata)
    cc.tl.de(adata, "status", batch_key="batch", method="combat_cor")
    close(cc.pl.sigma(adata).images[0].get_array().data, cc.pl.sigma(corrected(study(120))).images[0].get_array().data)


def test_a_comparison_is_chosen_by_reference_and_within(adata):
    cc.tl.de(adata, "dose", pairwise=True, interaction="status", batch_key="batch")
    with refused(adata, "Pass `reference`"):
        cc.pl.volcano(adata, group="d21")
    with refused(adata, "Pass `within`"):
        cc.pl.heatmap(adata, group="d21", reference="d14")
    ax = cc.pl.volcano(adata, group="d21", reference="d14", within="treated", n_labels=3)
    table = cc.get.de_table(adata).query("group == 'd21' and reference == 'd14' and within == 'treated'")
    assert set(labels(ax.texts)) == set(table["symbol"][:3])
    assert ax.get_title() == "d21 against d14 (treated)"


def test_single_steps_show_symbols_and_stay_the_default(adata):
    cc.tl.gls_de(corrected(adata), "status")
    top = cc.get.de_table(adata, "gls_de")["names"][:5]
    assert set(labels(cc.pl.volcano(adata, n_labels=5).texts)) == set(adata.var["gene_name"][top])
    cc.tl.variance_partition(adata, "batch")
    assert labels(cc.pl.variance_partition(adata, genes=["g1", "SYM3"]).get_yticklabels()) == ["SYM1", "SYM3"]


@pytest.mark.parametrize("n_labels", [10, 40])
def test_volcano_labels_keep_clear_when_one_gene_towers(adata, n_labels):
    adata.X += np.outer(adata.obs["status"] == "treated", np.r_[200, np.full(119, 2)])
    adata.var["gene_name"] += "_ENSG000001"
    cc.tl.de(adata, "status", batch_key="batch")
    ax = cc.pl.volcano(adata, n_labels=n_labels)
    ax.figure.canvas.draw()
    boxes, points = [Text.get_window_extent(text) for text in ax.texts], np.vstack([x.get_xydata() for x in ax.lines])
    assert len(boxes) == n_labels
    assert not any(a.overlaps(b) for a, b in combinations([*boxes, ax.get_legend().get_window_extent()], 2))
    assert all(ax.bbox.count_contains(box.corners()) == 4 for box in boxes)
    assert not any(box.count_contains(ax.transData.transform(points)) for box in boxes)


def test_every_plot_takes_a_cell_type():
    adata = cc.datasets.simulate_cells(((3, 3), (3, 3)), n_cell_types=2, paired=True, n_genes=120)
    options = {"sample_key": "sample", "cell_type_key": "cell_type", "batch_key": "batch", "subject_key": "donor"}
    with ignoring(""):
        cc.tl.pseudobulk_de(adata, "group", **options)
    for name in ("heatmap", "samples", "pca", "design", "volcano", "sigma", "calibration"):
        with pytest.raises(ValueError, match="Pass `cell_type`"):
            getattr(cc.pl, name)(adata)
        assert all(ax.has_data() for ax in np.ravel(getattr(cc.pl, name)(adata, cell_type="type2")))
    sizes = adata.obs.query("cell_type == 'type2'")["sample"].value_counts()
    assert sorted(bar.get_height() for bar in cc.pl.samples(adata, cell_type="type2")[1].patches) == sorted(
        sizes[sizes >= 10]
    )


def shades(ax, adata):
    """Give each sample's colour in a PCA, whose markers are those of `status`."""
    order = np.argsort(adata.obs["status"].to_numpy(), kind="stable")
    return np.vstack([points.get_facecolors() for points in ax.collections])[np.argsort(order)]


@pytest.mark.parametrize("single_step", [False, True])
def test_pca_colours_by_labels_or_numbers_with_gaps(adata, single_step):
    groupby = "status" if single_step else None
    if single_step:
        corrected(adata)
    adata.obs["site"] = [None, *(f"site{i % 12}" for i in range(47))]
    after = cc.pl.pca(adata, groupby, color="site")[1]
    assert list(pd.factorize(pd.Series(map(tuple, shades(after, adata))))[0]) == [0, *(1 + np.arange(47) % 12)]
    sites = [f"site{i}" for i in range(12)]
    assert labels(after.get_legend().get_texts()) == ["site", *sites, "missing", "status", "control", "treated"]
    close(to_rgba(after.get_legend().legend_handles[4].get_color()), shades(after, adata)[4])

    adata.obs.loc["s03", "age"] = np.nan
    after, age = cc.pl.pca(adata, groupby, color="age")[1], adata.obs["age"]
    expected = colormaps["viridis"].with_extremes(bad="0.8")((age - age.min()) / (age.max() - age.min()))
    close(shades(after, adata), expected)
    assert (after.child_axes[0].get_ylabel(), after.child_axes[0].get_ylim()) == ("age", (age.min(), age.max()))
    with refused(adata, "Unknown obs column 'agee'"):
        cc.pl.pca(adata, color="agee")
    with refused(adata, "Pass it as `color`"):
        cc.pl.pca(adata, "donor")


def test_pca_takes_numbered_batches_for_labels(adata):
    adata.obs["run"] = adata.obs["batch"].str[1].astype(int)
    cc.tl.de(adata, "status", batch_key="run")
    assert labels(cc.pl.pca(adata, color="run")[1].get_legend().get_texts())[:4] == ["run", "1", "2", "3"]


def test_a_legend_names_its_columns_once_above_their_levels(adata):
    adata.obs["sex"] = ["F", "M"] * 24
    cc.tl.de(adata, "status", interaction="sex", batch_key="batch")
    groups = ["status and sex", "control, F", "treated, F", "control, M", "treated, M"]
    assert labels(cc.pl.heatmap(adata, within="F").get_legend().get_texts()) == [*groups, "batch", "b1", "b2", "b3"]
    assert labels(cc.pl.samples(adata)[-1].get_legend().get_texts()) == groups
    with refused(adata, "Unknown `within` 'X'"):
        cc.pl.heatmap(adata, genes="g1", within="X")


def test_a_long_legend_keeps_clear_of_the_colour_bar():
    adata = cc.datasets.simulate([[1] * 14] * 16, n_genes=20)
    cc.tl.de(adata, "group", joint=True, batch_key="batch", method="one_step")
    ax = cc.pl.heatmap(adata, n_genes=8)
    ax.figure.canvas.draw()
    names = labels(ax.get_legend().get_texts())
    assert (names[0], names[17], len(set(names) - {" "})) == ("group", "batch", 1 + 14 + 1 + 16)
    box = ax.get_legend().get_window_extent()
    assert not box.overlaps(ax.child_axes[1].get_tightbbox())
    assert ax.figure.bbox.count_contains(box.corners()) == 4


def test_a_failed_library_shows_among_many_samples():
    adata = cc.datasets.simulate([[60, 70]], n_genes=100)
    adata.X = np.random.default_rng(0).poisson(200, adata.shape)
    adata.X[7] = adata.X[7] // 20
    with ignoring(".*"):
        cc.tl.de(adata, "group", min_count=1)
    depth = cc.pl.samples(adata)[0]
    heights = depth.collections[0].get_offsets()[:, 1]
    assert sorted(heights) == sorted(adata.X.sum(axis=1))
    assert depth.get_ylim()[0] <= 0
