import numpy as np
import pytest
from matplotlib import pyplot

import combatcor as cc

from helpers import close, corrected, study


@pytest.fixture(scope="module")
def adata():
    adata = study(200)
    adata.obs["batch"] = adata.obs["batch"].replace({"b1": "$\\b1$", "b2": "_b2"})
    cc.tl.gls_de(corrected(adata), "status")
    cc.tl.gls_de(adata, "status", method="naive", key_added="naive")
    cc.tl.diagnose(adata, "status", n_genes=1000)
    return adata


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("design", 1),
        ("sigma", 1),
        ("volcano", 1),
        ("ma", 1),
        ("priors", 2),
        ("pca", 2),
        ("pvalues", 2),
        ("zeta", 2),
        ("calibration", 2),
    ],
)
def test_draws_on_the_axes_given(adata, name, count):
    arguments = (adata, "status") if name in ("design", "pca") else (adata,)
    figure, given = pyplot.subplots(1, count)
    axes = np.ravel(getattr(cc.pl, name)(*arguments, ax=given))
    figure.canvas.draw()
    assert list(axes) == list(np.ravel(given))
    assert all(ax.has_data() and ax.get_title() for ax in axes)
    assert pyplot.get_fignums() == [figure.number]
    single = pyplot.subplots()[1]
    assert {ax.figure for ax in np.ravel(getattr(cc.pl, name)(*arguments, ax=single))} == {single.figure}


def test_design_and_sigma_show_the_numbers():
    adata = corrected()
    assert cc.pl.design(adata, "status").images[0].get_array().tolist() == [[11, 9, 4], [3, 9, 12]]
    order = np.lexsort((adata.obs["status"], adata.obs["batch"]))
    expected = adata.obsp["combat_cor"][np.ix_(order, order)]
    close(cc.pl.sigma(adata).images[0].get_array().data, expected)
    del adata.obsp["combat_cor"]
    close(cc.pl.sigma(adata).images[0].get_array().data, expected)


def test_pca_recovers_the_values_before_the_correction():
    adata = corrected()
    u, s, _ = np.linalg.svd(adata.X - adata.X.mean(axis=0))
    adata.X = None
    close(np.abs(cc.pl.pca(adata)[0].collections[0].get_offsets()), np.abs(u[:, :2] * s[:2]))


def test_pvalues_overlays_and_volcano_labels_the_top_genes(adata):
    histogram, qq = cc.pl.pvalues(adata, ["gls_de", "naive"])
    assert [label.get_text() for label in histogram.get_legend().get_texts()] == ["gls_de", "naive"]
    close(qq.lines[1].get_ydata()[0], -np.log10(cc.get.de_table(adata, "naive")["pvals"].min()))
    ax = cc.pl.volcano(adata, n_labels=4)
    assert {label.get_text() for label in ax.texts} == set(cc.get.de_table(adata)["names"][:4])
    assert sum(len(line.get_xdata()) for line in ax.lines) == 200


def test_priors_without_variances_and_refusals():
    adata = corrected(covariates="dose", mean_only=True)
    assert cc.pl.priors(adata, batch="b2")[1].texts[0].get_text() == "not adjusted"
    cc.tl.gls_de(adata, "dose")
    with pytest.raises(ValueError, match="Pass `group`"):
        cc.pl.volcano(adata)
    cc.tl.gls_de(adata, "dose", joint=True)
    with pytest.raises(ValueError, match="joint test"):
        cc.pl.volcano(adata)
    with pytest.raises(ValueError, match="no priors"):
        cc.pl.priors(corrected(function=cc.pp.remove_batch_effect))
