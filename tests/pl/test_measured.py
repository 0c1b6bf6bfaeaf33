"""The look at the samples before any test."""

import anndata as ad
import dask.array
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import combatcor as cc

from helpers import assert_same, close, counts, ignoring, refused, study


def points(ax):
    return np.vstack([dots.get_offsets() for dots in ax.collections if dots.get_label().startswith("_child")][:1])


def log_cpm(adata):
    """By the single step, which is tested against edgeR. Every gene of `counts` passes the filter."""
    logs = cc.pp.log_cpm(adata, copy=True).layers["logcpm"]
    return logs - logs.mean(axis=0)


@pytest.mark.parametrize("components", [(1, 2), (4, 2)])
def test_the_components_of_counts_are_those_of_their_log_cpm(components):
    adata = counts()
    (ax,) = cc.pl.pca(adata, components=components)
    assert_same(adata, counts())
    vectors, sizes, _ = np.linalg.svd(log_cpm(adata), full_matrices=False)
    chosen = np.array(components) - 1
    close(np.abs(points(ax)), np.abs(vectors[:, chosen] * sizes[chosen]))
    assert ax.get_xlabel() == f"PC{components[0]} ({sizes[chosen[0]] ** 2 / np.sum(sizes**2):.0%})"


@pytest.mark.parametrize("stored", [sparse.csr_matrix, sparse.csc_matrix, dask.array.from_array, np.int32, "backed"])
def test_the_storage_does_not_matter(tmp_path, stored):
    adata = counts()
    if stored == "backed":
        adata.write_h5ad(tmp_path / "a.h5ad")
        adata = ad.read_h5ad(tmp_path / "a.h5ad", backed="r")
    else:
        adata.X = stored(adata.X)
    close(points(cc.pl.pca(adata)[0]), points(cc.pl.pca(counts())[0]))


def test_labels_stand_at_their_samples():
    adata = counts()[:12].copy()
    for labels, expected in [(None, adata.obs_names), ("batch", adata.obs["batch"]), (False, [])]:
        (ax,) = cc.pl.pca(adata, labels=labels)
        places = [tuple(point) for point in points(ax)]
        assert {text.xy: text.get_text() for text in ax.texts} == dict(zip(places, expected, strict=False))


def test_distances_are_root_mean_squares_and_a_copy_lies_beside_its_original():
    adata = counts()
    adata.X[30] = adata.X[4]
    ax, logs = cc.pl.distances(adata, "batch"), log_cpm(adata)
    names = [label.get_text() for label in ax.get_yticklabels()]
    logs = logs[adata.obs_names.get_indexer(names)]
    close(ax.images[0].get_array().data, np.sqrt(np.mean((logs[:, None] - logs) ** 2, axis=2)))
    assert abs(names.index("s30") - names.index("s04")) == 1
    colours = ax.child_axes[0].images[0].get_array()[0].data
    assert pd.Series(map(tuple, colours)).groupby(adata.obs["batch"][names].to_numpy()).nunique().tolist() == [1, 1, 1]


def test_an_empty_library_is_shown_and_named():
    adata = counts()[:20].copy()
    adata.X[3], adata.X[5, :50] = 0, 0
    adata.obs.loc["s07", "status"] = None
    with pytest.warns(cc.AnalysisWarning, match="'s03' are empty"):
        depth, detected = cc.pl.samples(adata, groupby="status")
    with ignoring("are empty"):
        (ax,) = cc.pl.pca(adata)
    rows = adata.obs_names.get_indexer([label.get_text() for label in depth.get_xticklabels()])
    close([bar.get_height() for bar in depth.patches], adata.X.sum(axis=1)[rows])
    close([bar.get_height() for bar in detected.patches], np.count_nonzero(adata.X, axis=1)[rows])
    assert [text.get_text() for text in detected.get_legend().get_texts()][1:] == ["control", "treated", "missing"]
    assert len(points(ax)) == 19


def test_logs_with_gaps():
    adata = study()
    adata.X[0, :10] = np.nan
    medians, present = cc.pl.samples(adata)
    close([bar.get_height() for bar in medians.patches], np.nanmedian(adata.X, axis=1))
    assert [bar.get_height() for bar in present.patches] == [30, *[40] * 47]
    assert np.isfinite(cc.pl.distances(adata).images[0].get_array().data).all()


def test_a_result_is_shown_unless_the_values_are_asked_for():
    adata = counts()
    before = points(cc.pl.pca(adata)[0])
    cc.tl.de(adata, "status", batch_key="batch")
    assert len(cc.pl.pca(adata)) == 2
    assert cc.pl.distances(adata).get_title() == "After correction"
    close(points(cc.pl.pca(adata, values="auto")[0]), before)
    depth = cc.pl.samples(adata, groupby="dose")[0]
    order = np.argsort(adata.obs["dose"].map({"d7": 0, "d14": 1, "d21": 2}).to_numpy(), kind="stable")
    assert {bar.get_height() for bar in depth.patches[:16]} == set(adata.X.sum(axis=1)[order[:16]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(
            ({"components": given}, "two different numbers from 1 to 47")
            for given in [(0, 1), (1, 48), (2, 2), 3, "12"]
        ),
        ({"labels": "nope"}, "Unknown obs column 'nope'"),
        ({"layer": "nope"}, "Unknown layer"),
        ({"values": "counts", "key": "de"}, "are for values as measured"),
    ],
)
def test_refusals(options, message):
    adata = counts()
    with refused(adata, message):
        cc.pl.pca(adata, **options)
