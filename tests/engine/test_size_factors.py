"""Size factors of the user's choice, and what is said of TMM and of spike-ins."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc

from helpers import close, counts, ignoring, refused, study


def shifted(share=1.0, n_genes=400, n_spikes=0):
    """8 against 6 libraries. In B, a share of the genes is doubled. `spikes` is each library's true depth."""
    rng, in_b = np.random.default_rng(0), np.arange(14) >= 8
    depth, changed = rng.uniform(0.5, 2, 14), (np.arange(n_genes) < share * n_genes) & (np.arange(n_genes) >= n_spikes)
    logs = rng.uniform(6, 10, n_genes) + np.outer(in_b, changed) + rng.normal(0, 0.2, (14, n_genes))
    obs = pd.DataFrame({"group": np.where(in_b, "B", "A"), "spikes": 1e4 * depth}).rename(index="s{}".format)
    var = pd.DataFrame(index=[f"ERCC-{i:05}" if i < n_spikes else f"g{i}" for i in range(n_genes)])
    return ad.AnnData(rng.poisson(depth[:, None] * 2**logs), obs=obs, var=var)


def effects(adata, key="de"):
    return cc.get.de_table(adata, key).set_index("names")["logfoldchanges"].sort_index()


def sizes(adata):
    return adata.uns["de"]["studies"]["0"]["quality"]["effective_size"]


def findings(adata, check):
    return pd.DataFrame(adata.uns["de"]["studies"]["0"]["findings"]).query("check == @check")


@pytest.mark.parametrize("method", ["calibrated", "one_step"])
def test_spike_ins_show_a_shift_of_all_genes(method):
    adata = shifted()
    cc.tl.de(adata, "group", size_factors="spikes", method=method)
    close(effects(adata).median(), 1, atol=0.03)
    close(sizes(adata) / adata.obs["spikes"], np.full(14, sizes(adata)[0] / adata.obs["spikes"].iloc[0]))
    assert "Libraries were normalised by the size factors in spikes" in cc.report.methods(adata)
    assert adata.uns["de"]["params"]["size_factors"] == "spikes"
    close(findings(adata, "size_factors")["figure"], [-1], atol=0.03)


def test_their_unit_and_the_order_of_the_samples_do_not_matter():
    adata = shifted(0.2)
    other = adata[::-1].copy()
    other.obs["spikes"] /= 12_345
    for own in (adata, other):
        cc.tl.de(own, "group", size_factors="spikes")
    close(effects(other), effects(adata), 1e-6)
    close(other.layers["de_adjusted"][::-1], adata.layers["de_adjusted"])


@pytest.mark.parametrize("options", [{}, {"hidden": 1}, {"controls": np.arange(400) > 300, "hidden": 1}])
def test_tmm_stays_whatever_else_is_asked(options):
    adata = shifted(0.3)
    with ignoring("[Hh]idden factor"):
        cc.tl.de(adata, "group", size_factors="tmm", **options)
    cc.pp.log_cpm(adata)  # whose factors are edgeR's
    close(sizes(adata), adata.obsm["logcpm_library"]["effective_size"])
    text = cc.report.methods(adata)
    assert "Libraries were normalised by TMM (Robinson and Oshlack 2010)." in text
    assert "bulk of the genes" not in text
    assert findings(adata, "size_factors").empty


@pytest.mark.parametrize("is_large", [False, True])
def test_the_default_says_how_far_it_is_from_tmm(monkeypatch, is_large):
    monkeypatch.setattr("combatcor._engine.checks.sizes._LARGE", 0 if is_large else 10**9)
    adata = shifted(0.35)
    with pytest.warns(cc.AnalysisWarning, match=r"by TMM.* 'B' against 'A' would be about 0\.\d+ lower in log2"):
        cc.tl.de(adata, "group")
    cc.tl.de(adata, "group", size_factors="tmm", key_added="tmm")
    (note,) = findings(adata, "size_factors").itertuples()
    assert note.level == "note"
    close(note.figure, (effects(adata, "tmm") - effects(adata)).median(), atol=0.01)
    cc.tl.de(adata := shifted(0.02), "group")
    assert findings(adata, "size_factors").empty


@pytest.mark.parametrize(
    ("factors", "message"),
    [(lambda depth, total: depth / total, "edgeR's norm.factors"), (lambda depth, total: 1 / depth, "one over them")],
)
def test_factors_of_another_kind_are_named(factors, message):
    adata = shifted(0.05)
    adata.obs["given"] = factors(adata.obs["spikes"], adata.X.sum(axis=1))
    with ignoring(""), pytest.warns(cc.AnalysisWarning, match=message):
        cc.tl.de(adata, "group", size_factors="given")


def test_hidden_factors_may_take_up_what_spike_ins_show():
    with ignoring(""), pytest.warns(cc.AnalysisWarning, match="may take up a shift of all genes"):
        cc.tl.de(shifted(), "group", size_factors="spikes", hidden=1)


def test_spike_ins_among_the_genes_are_named_with_the_way_to_use_them():
    adata = shifted(n_genes=1000, n_spikes=30)
    with pytest.warns(cc.AnalysisWarning, match="30 of the tested rows are spike-ins.*effect of -(1|0.9).*`controls`"):
        cc.tl.de(adata, "group")
    cc.tl.de(adata, "group", controls=adata.var_names.str.startswith("ERCC-"), hidden=0)
    close(effects(adata).median(), 1, atol=0.1)
    assert findings(adata, "spike_ins")["level"].tolist() == ["note"]
    adata.var_names = [f"ERCC{i}" for i in range(1000)]  # as the genes of repair are called
    cc.tl.de(adata, "group")
    assert findings(adata, "spike_ins").empty


def test_the_factors_of_cells_are_summed():
    cells = cc.datasets.simulate_cells([[4, 5]], n_cell_types=2, n_cells=200, cell_range=2, n_genes=150)
    cells.obs["spikes"] = np.asarray(cells.X[:, :40].sum(axis=1)).ravel()
    options = {"sample_key": "sample", "cell_type_key": "cell_type", "size_factors": "spikes"}
    cc.tl.pseudobulk_de(cells, "group", **options)
    bulk = cc.pp.pseudobulk(cells[cells.obs["cell_type"] == "type2"], "sample")
    bulk.obs["spikes"] = bulk.X[:, :40].sum(axis=1)
    cc.tl.de(bulk, "group", size_factors="spikes")
    found = cc.get.de_table(cells, cell_type="type2").set_index("names")["logfoldchanges"].sort_index()
    close(found, effects(bulk))
    cells.obs["spikes"] = cells.obs["sample"].cat.codes + 1.0
    with refused(cells, "summed over cells, but .* is the same in all cells of a sum"):
        cc.tl.pseudobulk_de(cells, "group", **options)


def test_new_samples_are_normalised_by_their_own_factors():
    adata = counts()
    adata.obs["spikes"] = adata.X.sum(axis=1) * np.where(adata.obs["status"] == "treated", 2, 1)
    cc.tl.de(adata, "status", batch_key="batch", size_factors="spikes")
    new = ad.AnnData(adata.X[:9], obs=adata.obs[:9].rename(index="new{}".format), var=adata.var)
    cc.pp.apply_correction(new, adata, key="de")
    close(new.layers["de"], adata.layers["de_adjusted"][:9])
    del new.obs["spikes"]
    with refused(new, "the new samples need that column too"):
        cc.pp.apply_correction(new, adata, key="de")


@pytest.mark.parametrize(
    ("value", "given", "message"),
    [
        (0, "spikes", r"must be above zero, but obs\['spikes'\] is zero for the samples 's3'"),
        (-1, "spikes", "negative or zero for the samples 's3'. If they are logs"),
        (np.nan, "spikes", "missing or infinite for the samples 's3'"),
        (1, "group", "must hold numbers, but has 'A', 'B'"),
        (1, "rle", "Unknown method or obs column in `size_factors`: 'rle'"),
        (1, [1.0] * 14, "or the name of an obs column"),
    ],
)
def test_refusals(value, given, message):
    adata = shifted()
    adata.obs.loc["s3", "spikes"] = value
    with refused(adata, message):
        cc.tl.de(adata, "group", size_factors=given)


def test_they_are_for_counts_and_tmm_is_no_column():
    adata = study()
    with refused(adata, "is for counts"):
        cc.tl.de(adata, "status", size_factors="weight")
    with refused(adata := counts(), "each say how to normalise"):
        cc.tl.de(adata, "status", size_factors="tmm", controls=np.arange(60) < 30, hidden=0)
    adata.obs["tmm"] = 1.0
    with refused(adata, "is ambiguous"):
        cc.tl.de(adata, "status", size_factors="tmm")
