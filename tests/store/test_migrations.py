"""Files saved by every released format still open, whole."""

import anndata as ad
import numpy as np
import pytest

import combatcor as cc
from combatcor._store.slots import FORMAT_VERSION

import textbook
from helpers import DATA, close, round_trip, run


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("as_zarr", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_saved_files_open(version, as_zarr, tmp_path):
    path = DATA / "formats" / f"version_{version}.h5ad"
    adata = ad.read_h5ad(path)
    adata = round_trip(adata, tmp_path, "zarr") if as_zarr else adata
    stored = {key: cc.get.de_table(adata, key) for key in ("gls_de", "pb_test", "pseudobulk_de")}
    assert all(table["pvals"].between(0, 1).all() and len(table) for table in stored.values())
    diagnosis = cc.get.diagnosis(adata) if version < 3 else cc.get.diagnosis(adata, "diagnose")
    assert diagnosis.design.to_numpy().tolist() == [[5, 4, 3], [3, 4, 5]]
    assert "Verdict" in repr(diagnosis)
    if version > 1:
        cc.tl.diagnose(adata, key="de", n_genes=1000, key_added="again")
        assert cc.get.diagnosis(adata, "again").method == cc.get.diagnosis(adata, "diagnose_de").method == "mixed"
        close(cc.get.pseudobulk(adata, "pseudobulk_de").X, adata.X)
        close(
            cc.pp.apply_correction(adata, adata, layer="voom", key_added="new", copy=True).layers["new"],
            adata.layers["combat_cor"],
        )
        for key in ("de", "pseudobulk_de"):
            cc.report.write(adata, tmp_path / f"{key}.html", key=key)
            count_model = "Law et al. 2014" if version == 2 else "Poisson-lognormal"
            assert count_model in (tmp_path / f"{key}.html").read_text(encoding="utf-8")
        with pytest.raises(ValueError, match="combat_seq"):
            cc.tl.de(adata, "group", layer="combat_seq")
    if version > 2:
        assert sorted(cc.get.gene_set_table(adata, "de")["set"]) == [f"set {i}" for i in range(4)]
        assert cc.get.de_table(adata, "large")["logfoldchanges_shrunk"].notna().all()
        assert f"left out of the analysis: {adata.obs_names[0]}" in cc.report.methods(adata, key="large")
    close(np.sort(run(adata, "group")["pvals"]), stored["gls_de"]["pvals"], atol=0)

    design = np.column_stack([adata.obs["group"] == "treated", textbook.dummies(adata.obs["batch"], False)])
    for key, columns in (("combat_cor", design), ("anova", np.column_stack([design, adata.obs["n_cells"]]))):
        expected = textbook.gls(adata.layers["voom"], columns, np.eye(24), np.eye(columns.shape[1])[0])
        close(run(adata, "group", method="one_step", key=key)["pvals"], expected["pvals"])
