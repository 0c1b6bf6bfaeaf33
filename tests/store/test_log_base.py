"""Equal values give equal effects, the base is said, and the user can name it."""

import numpy as np
import pytest
import scanpy as sc
from scipy import sparse

import combatcor as cc
from combatcor.cli import main

from helpers import by_gene, close, counts, ignoring, refused, study


def effects(adata, **options):
    cc.tl.de(adata, "status", method="one_step", **options)
    return by_gene(adata, "de")["logfoldchanges"]


def difference(adata, values):
    treated = (adata.obs["status"] == "treated").to_numpy()
    return values[treated].mean(axis=0) - values[~treated].mean(axis=0)


def normalised():
    adata = counts()
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


@pytest.mark.parametrize("stored_as", [np.array, sparse.csc_matrix])
def test_a_subset_of_logged_genes_in_x_and_in_a_layer(stored_as):
    adata = normalised()[:, :25].copy()
    adata.layers["lognorm"] = stored_as(adata.X)
    expected = difference(adata, adata.X) / np.log(2)
    for layer in (None, "lognorm"):
        with pytest.warns(cc.AnalysisWarning, match="taken for natural logarithms.*`log_base`"):
            close(effects(adata, layer=layer), expected)
        assert "taken as natural logarithms, and effects were converted to log2" in cc.report.methods(adata)
    close(effects(adata, log_base="e"), expected)
    close(effects(adata, log_base=2), expected * np.log(2))


def test_our_own_log2_copied_to_x():
    adata = normalised()
    cc.pp.log_cpm(adata, layer="counts")
    adata.X = adata.layers["logcpm"].copy()
    for layer in (None, "logcpm"):
        close(effects(adata, layer=layer), difference(adata, adata.X))
        assert "logarithms to base 2" in cc.report.methods(adata)
    with ignoring("anti-conservative"):
        cc.tl.gls_de(adata, "status", key=None, method="one_step")
    close(by_gene(adata)["logfoldchanges"], difference(adata, adata.X))


def test_a_named_base(tmp_path):
    adata = study()
    expected = effects(adata)
    assert "in the same base" in cc.report.methods(adata)
    log2, adata.X = adata.X, adata.X * np.log10(2)
    close(effects(adata, log_base=10), expected)
    close(adata.layers["de_adjusted"], log2)
    close(effects(adata), expected * np.log10(2))  # one run does not settle the next

    adata.write_h5ad(tmp_path / "in.h5ad")
    words = "--groupby status --batch batch --log-base 10 --no-report"
    assert main(["run", str(tmp_path / "in.h5ad"), "--out", str(tmp_path), *words.split()]) == 0
    written, in_log2 = cc.io.read(tmp_path / "adjusted.h5ad"), study()
    cc.tl.de(in_log2, "status", batch_key="batch", method="combat_cor")
    cc.tl.gls_de(written, "status")
    for key in ("de", "gls_de"):
        close(by_gene(written, key)["logfoldchanges"], by_gene(in_log2, "de")["logfoldchanges"], 1e-6)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        *(({"log_base": base}, "number above 1") for base in (1, 0.5, True, "ten", np.nan, np.inf)),
        ({"log_base": 2, "values": "counts"}, "is for logs"),
    ],
)
def test_a_base_that_makes_no_sense(options, match):
    adata = study()
    with refused(adata, match):
        cc.tl.de(adata, "status", **options)


def _by_mean(logs, controls):
    return (logs - logs[controls].mean(axis=0)) / logs[controls].std(axis=0, ddof=1)


def _by_median(logs, controls):
    centred = logs - np.median(logs[controls], axis=0)
    return centred / (1.4826 * np.median(np.abs(centred[controls]), axis=0))


@pytest.mark.parametrize("scale", [_by_mean, _by_median, "by plate"])
@pytest.mark.parametrize("log_base", [None, 2])
def test_z_scores_by_the_controls_are_no_fold_changes(scale, log_base):
    adata = study()
    controls, plates = (adata.obs["status"] == "control").to_numpy(), adata.obs["batch"].to_numpy()
    for rows in [plates == plate for plate in set(plates)] if scale == "by plate" else [slice(None)]:
        adata.X[rows] = (_by_mean if scale == "by plate" else scale)(adata.X[rows], controls[rows]).round(2)
    with pytest.warns(cc.AnalysisWarning, match="is scaled: .* in 'control' of 'status'. So effects are in standard"):
        cc.tl.de(adata, "status", log_base=log_base)
    assert ("in standard deviations" in cc.report.methods(adata)) == (log_base is None)


def test_logs_that_are_only_centred_on_the_controls_are_fold_changes():
    adata = study()
    adata.X -= adata.X[(adata.obs["status"] == "control").to_numpy()].mean(axis=0)
    cc.tl.de(adata, "status", batch_key="batch")
    assert adata.uns["de"]["params"]["log_base_origin"] == "unknown"
