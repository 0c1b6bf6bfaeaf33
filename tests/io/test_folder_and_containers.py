"""A file per sample, in the layout of each tool's manual; and 10x, loom and MuData."""

import gzip

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import mmwrite

import combatcor as cc
from combatcor._messages import collected_warnings

SAMPLES, GENES = ["wt1", "wt2", "wt10", "ko1"], ["NA", "007", *(f"g{i}" for i in range(8))]
COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(200, (10, 4)), GENES, SAMPLES)


def lines(*rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def htseq(counts):
    totals = ["no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique"]
    return lines(*counts.items(), *((f"__{name}", 900) for name in totals))


def star(counts, forward=0.02):
    top = [(f"N_{name}", 9000, 9000, 9000) for name in ("unmapped", "multimapping", "noFeature", "ambiguous")]
    other = {
        0.02: lambda n: (n + 1, n // 50, n),
        0.98: lambda n: (n + 1, n, n // 50),
        0.5: lambda n: (n, n // 2, n // 2),
    }
    return lines(*top, *((gene, *other[forward](n)) for gene, n in counts.items()))


def kallisto(counts):
    header = "target_id", "length", "eff_length", "est_counts", "tpm"
    return lines(header, *((gene, 900, 750.5, n, 1.5) for gene, n in counts.items()))


def salmon(counts):
    header = "Name", "Length", "EffectiveLength", "TPM", "NumReads"
    return lines(header, *((gene, 900, 750.5, 1.5, f"{n:.3f}") for gene, n in counts.items()))


def write(folder, form, layout, samples=SAMPLES):
    for name in samples:
        path = folder / form.format(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        data = layout(COUNTS[name]).encode()
        path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)


def read(folder, form="{}", samples=SAMPLES[::-1], **options):
    (folder / "sheet.tsv").write_text(
        lines(("id", "own", "age"), *((form.format(s), f"is {s}"[::-1], 50) for s in samples))
    )
    with collected_warnings() as notes:
        adata = cc.io.read(folder, folder / "sheet.tsv", **options)
    return adata, "\n".join(notes)


def assert_is(adata, samples=SAMPLES):
    names = [text[::-1].removeprefix("is ") for text in adata.obs["own"]]
    assert sorted(names) == sorted(samples)
    assert_array_equal(adata.to_df()[GENES], COUNTS[names].T)
    assert adata.n_vars == len(GENES)


@pytest.mark.parametrize(
    ("form", "layout", "note"),
    [
        ("{}.txt", htseq, "'__no_feature'"),
        ("{}.htseq.counts.gz", htseq, "'*.htseq.counts'"),
        ("{}/counts.txt", htseq, "'*/counts'"),
        ("{}.tsv", lambda counts: "\tin.bam\n" + htseq(counts), "'__no_feature'"),
        ("{}.csv", lambda counts: htseq(counts).replace("\t", ","), "'__no_feature'"),
        ("{}.txt", lambda counts: htseq(counts).replace("\t", "\ta symbol\t"), "'__no_feature'"),
        ("{}.txt", lambda counts: lines(*counts.sort_values().items(), ("_lowaqual", 7)), "'_lowaqual'"),
        ("{}ReadsPerGene.out.tab", star, "for reverse libraries"),
        ("star/{}/ReadsPerGene.out.tab", lambda counts: star(counts, 0.98), "for forward libraries"),
        ("{}_ReadsPerGene.out.tab", lambda counts: star(counts, 0.5), "for unstranded libraries"),
        ("{}/abundance.tsv", kallisto, "pytximport"),
        ("{}_quant/quant.sf", salmon, "pytximport"),
    ],
)
def test_each_tool(tmp_path, form, layout, note):
    write(tmp_path, form, layout)
    (tmp_path / "wt1.bam").write_bytes(gzip.compress(bytes(range(256))))
    (tmp_path / "Log.final.out").write_text("Started job on |\tMay 1\n" * 4)
    adata, notes = read(tmp_path)
    assert_is(adata)
    assert note in notes


def test_the_sheet_chooses_and_may_name_files_or_accessions(tmp_path):
    write(tmp_path / "a", "{}.txt", htseq)
    adata, notes = read(tmp_path / "a", "{}.txt", SAMPLES[1:])
    assert_is(adata, SAMPLES[1:])
    assert "'wt1.txt', which the sample sheet does not list" in notes
    for i, name in enumerate(SAMPLES):
        write(tmp_path / "b", f"GSM{i}_{{}}.txt.gz", htseq, [name])
    (tmp_path / "sheet.csv").write_text("id,n\nGSM3,d\nGSM0,a\nGSM1,b\nGSM2,c\n")
    with collected_warnings():
        adata = cc.io.read(tmp_path / "b", tmp_path / "sheet.csv")
        assert cc.io.read(tmp_path / "b").obs_names[0] == "GSM0_wt1"
    assert_array_equal(adata.X, COUNTS.T)
    assert adata.obs["n"].tolist() == list("abcd")


def test_libraries_of_two_kinds_are_asked_about(tmp_path):
    write(tmp_path, "{}.tab", star, SAMPLES[:3])
    write(tmp_path, "{}.tab", lambda counts: star(counts, 0.5), SAMPLES[3:])
    with pytest.raises(ValueError, match=r"unstranded in 'ko1'; reverse in 'wt1'.*`quantity=\"unstranded\"`"):
        read(tmp_path)
    assert_array_equal(read(tmp_path, quantity="unstranded")[0]["wt1"].X[0], COUNTS["wt1"] + 1)
    with pytest.raises(ValueError, match="Unknown `quantity` 'yes'"):
        read(tmp_path, quantity="yes")


def test_several_outputs_are_asked_about(tmp_path):
    write(tmp_path, "{}/quant.sf", lambda counts: salmon(counts // 2))
    write(tmp_path, "{}/quant.genes.sf", salmon)
    write(tmp_path, "{}/aux_info/ambig_info.tsv", lambda _: "UniqueCount\tAmbigCount\n0\t0\n1\t4\n")
    with pytest.raises(ValueError, match="from 'salmon', 'salmon genes'"):
        read(tmp_path)
    adata, notes = read(tmp_path, quantity="salmon genes")
    assert_is(adata)
    assert not notes


@pytest.mark.parametrize(
    ("layout", "match"),
    [
        (lambda _: "", "wt2.txt is empty"),
        (lambda counts: htseq(counts).replace("\t900", "\t1.900"), "decimals or thousands"),
        (lambda counts: htseq(counts[:-1]), "do not list the same genes.*'g7'"),
        (lambda counts: htseq(counts).replace("g5\t", "g5\tx"), "wt2.txt has no number for 'g5'"),
        (lambda counts: htseq(counts).replace("g5\t", "g5\t1\t"), "wt2.txt is not as HTSeq writes it"),
    ],
)
def test_a_faulty_file_is_named(tmp_path, layout, match):
    write(tmp_path, "{}.txt", htseq)
    write(tmp_path, "{}.txt", layout, ["wt2"])
    with pytest.raises(ValueError, match=match):
        read(tmp_path)


def test_a_folder_of_something_else(tmp_path):
    COUNTS.to_csv(tmp_path / "counts.csv")
    with pytest.raises(ValueError, match=r"no counts from HTSeq.*pass that file"):
        cc.io.read(tmp_path)


TYPES = ["Gene Expression"] * 9 + ["Antibody Capture"]
SYMBOLS = [f"G{i}" for i in range(10)]


def tenx_folder(folder):
    folder.mkdir()
    with gzip.open(folder / "matrix.mtx.gz", "wb") as file:
        mmwrite(file, sparse.coo_matrix(COUNTS))
    (folder / "barcodes.tsv.gz").write_bytes(gzip.compress("\n".join(SAMPLES).encode()))
    (folder / "features.tsv.gz").write_bytes(gzip.compress(lines(*zip(SYMBOLS, SYMBOLS, TYPES, strict=True)).encode()))


def tenx_file(path):
    matrix = sparse.csc_matrix(COUNTS)
    with h5py.File(path, "w") as file:
        for name in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{name}"] = getattr(matrix, name)
        file["matrix/barcodes"] = np.array(SAMPLES, dtype="S")
        for name, cells in {"id": SYMBOLS, "name": SYMBOLS, "feature_type": TYPES, "genome": ["hg38"] * 10}.items():
            file[f"matrix/features/{name}"] = np.array(cells, dtype="S")


@pytest.mark.parametrize("save", [tenx_folder, tenx_file])
def test_10x(tmp_path, save):
    save(tmp_path / "cells")
    (tmp_path / "sheet.csv").write_text("barcode,donor\nko1,b\nwt1,a\n")
    with collected_warnings() as notes:
        adata = cc.io.read(tmp_path / "cells", tmp_path / "sheet.csv", backed=True)
    assert_array_equal(adata.to_df(), COUNTS[["wt1", "ko1"]][:9].T)
    assert adata.obs["donor"].tolist() == ["a", "b"]
    assert "not 'Antibody Capture'" in notes[0]
    with collected_warnings():
        assert list(cc.io.read(tmp_path / "cells", quantity="Antibody Capture").var_names) == ["G9"]


@pytest.mark.parametrize("packed", ["", ".gz"])
@pytest.mark.parametrize(("name", "n_columns"), [("features", 3), ("features", 2), ("genes", 2), ("genes", 1)])
def test_10x_folders_of_other_programs(tmp_path, name, n_columns, packed):
    with (gzip.open if packed else open)(tmp_path / f"GSM1_matrix.mtx{packed}", "wb") as file:
        mmwrite(file, sparse.coo_matrix(COUNTS))
    features = [row[:n_columns] for row in zip(GENES, ["G0", *SYMBOLS[:-1]], TYPES[:1] * 10, strict=True)]
    for own, text in ((name, lines(*features)), ("barcodes", "\n".join(SAMPLES))):
        (tmp_path / f"GSM1_{own}.tsv{packed}").write_bytes(gzip.compress(text.encode()) if packed else text.encode())
    adata = cc.io.read(tmp_path)
    assert_array_equal(adata.to_df().loc[SAMPLES], COUNTS.T)
    assert adata.var["gene_ids"].tolist() == GENES
    assert adata.var_names.tolist() == (GENES if n_columns == 1 else ["G0", "G0-1", *SYMBOLS[1:-1]])
    (barcodes := tmp_path / f"GSM1_barcodes.tsv{packed}").write_text("barcode\n" + "\n".join(SAMPLES))
    with pytest.raises(ValueError, match=r"10 rows and 4 columns, but .* 10 features and 5 barcodes"):
        cc.io.read(tmp_path)
    barcodes.unlink()
    with pytest.raises(ValueError, match=r"has no GSM1_barcodes\.tsv"):
        cc.io.read(tmp_path)


def test_several_10x_folders(tmp_path):
    tenx_folder(tmp_path / "a")
    tenx_folder(tmp_path / "b")
    with pytest.raises(ValueError, match=r"several 10x matrices.*anndata\.concat"):
        cc.io.read(tmp_path)


def test_loom(tmp_path, monkeypatch):
    loompy = pytest.importorskip("loompy")
    cells = {"CellID": np.array(SAMPLES), "donor": np.array(list("aabb"))}
    loompy.create(str(tmp_path / "cells.loom"), COUNTS.to_numpy(), {"Gene": np.array(SYMBOLS)}, cells)
    adata = cc.io.read(tmp_path / "cells.loom")
    assert_array_equal(adata.to_df().loc[SAMPLES, SYMBOLS], COUNTS.T)
    assert adata.obs["donor"].tolist() == list("aabb")
    monkeypatch.setattr("combatcor.io._containers.find_spec", lambda _: None)
    with pytest.raises(ValueError, match=r"combatcor\[loom\]"):
        cc.io.read(tmp_path / "cells.loom")


def test_loom_of_velocyto_gives_the_spliced_counts(tmp_path):
    loompy = pytest.importorskip("loompy")
    counts, embedding = COUNTS.to_numpy(), np.arange(8.0).reshape(4, 2)
    layers = {"": counts, "spliced": counts // 2}
    loompy.create(str(tmp_path / "cells.loom"), layers, {"Gene": np.array(SYMBOLS)}, {"umap": embedding})
    with collected_warnings() as notes:
        adata = cc.io.read(tmp_path / "cells.loom")
    assert "are numbered from 0" in notes[0]
    assert "Took the layer 'spliced'" in notes[1]
    assert '`layer="matrix"`' in notes[1]
    assert_array_equal(adata.X.toarray(), counts.T // 2)
    assert_array_equal(adata.layers["matrix"].toarray(), counts.T)
    assert_array_equal(adata.obsm["umap"], embedding)


def test_loom_of_anndata_and_of_scope(tmp_path):
    loompy = pytest.importorskip("loompy")
    path = tmp_path / "cells.loom"
    loompy.create(str(path), COUNTS.to_numpy(), {"var_names": np.array(SYMBOLS)}, {"obs_names": np.array(SAMPLES)})
    with h5py.File(path, "r+") as file:
        file["col_attrs/Embedding"] = np.zeros(4, dtype=[("_X", float), ("_Y", float)])
    with pytest.warns(cc.AnalysisWarning, match="compound attributes 'Embedding'"):
        adata = cc.io.read(path)
    assert_array_equal(adata.to_df().loc[SAMPLES, SYMBOLS], COUNTS.T)


def test_mudata(tmp_path):
    shared = pd.DataFrame({"donor": list("abcd"), "adt:total": 5}, SAMPLES).iloc[::-1]
    with h5py.File(tmp_path / "cells.h5mu", "w", userblock_size=512) as file:
        ad.io.write_elem(file, "mod", {"adt": ad.AnnData(COUNTS[:2].T), "rna": ad.AnnData(COUNTS.T[:3])})
        ad.io.write_elem(file, "obs", shared)
    with pytest.raises(ValueError, match=r"holds 'rna', 'adt'.*`quantity=\"rna\"`"):
        cc.io.read(tmp_path / "cells.h5mu")
    adata = cc.io.read(tmp_path / "cells.h5mu", quantity="rna")
    assert_array_equal(adata.X, COUNTS.T[:3])
    assert adata.obs.to_dict("list") == {"donor": list("abc")}


def test_other_formats_are_named(tmp_path):
    with h5py.File(tmp_path / "abundance.h5", "w") as file:
        file["est_counts"] = [1.0]
    with pytest.raises(ValueError, match="HDF5 file, but not h5ad, 10x, loom or MuData: it holds 'est_counts'"):
        cc.io.read(tmp_path / "abundance.h5")
    (tmp_path / "seurat.rds").write_bytes(gzip.compress(b"X\n\0\0"))
    with pytest.raises(ValueError, match=r"file of R's.*h5ad"):
        cc.io.read(tmp_path / "seurat.rds")
