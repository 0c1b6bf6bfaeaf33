"""Small made-up files under the names that the README and the manual use, each in the layout of its tool."""

import gzip

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from scipy.io import mmwrite

import combatcor as cc

N_GENES = 150


def make_inputs(folder):
    rng = np.random.default_rng(0)
    sheet = pd.DataFrame(
        {
            "status": ["control", "case"] * 12,
            "dose": ["none", "low", "high"] * 8,
            "run": np.repeat(["run1", "run2"], 12),
            "site": np.tile(np.repeat(["north", "south"], 6), 2),
        },
        index=pd.Index([f"S{i:02}" for i in range(24)], name="sample"),
    )
    genes = pd.Index([f"ENSG{i:011}" for i in range(N_GENES)], name="gene_id")
    logs = rng.uniform(5, 11, (N_GENES, 1)) + rng.normal(0, 0.3, (N_GENES, 24))
    logs += rng.normal(0, 0.4, (N_GENES, 1)) * (sheet["run"] == "run2").to_numpy()
    logs[:3] += 2 * (sheet["status"] == "case").to_numpy()
    logs = pd.DataFrame(logs.round(4), genes, sheet.index.tolist())
    counts = pd.DataFrame(rng.poisson(2**logs), genes, logs.columns)

    sheet.to_csv(folder / "sheet.csv")
    (folder / "contrasts.csv").write_text("name,contrast\ntop,high - low\n", encoding="utf-8")
    logs.to_csv(folder / "expression.csv")
    (logs.iloc[:, :8] + rng.normal(0.5, 0.2, (N_GENES, 8))).add_prefix("new").to_csv(folder / "later.csv")
    sheet[:8].assign(run="run3").rename(index="new{}".format).to_csv(folder / "later_sheet.csv")
    _sequencing(folder, counts, sheet)
    _mouse(folder, counts)
    _arrays(folder, logs, sheet)
    _proteins(folder, logs, sheet)
    _atlas(folder)
    _cells(folder)
    _screen(folder)


def _write(path, table, top="", bottom="", **options):
    with (gzip.open if path.suffix == ".gz" else open)(path, "wt", encoding="utf-8", newline="") as file:
        file.write(top + table.to_csv(sep="\t", lineterminator="\n", **options) + bottom)


def _annotated(table, **columns):
    return pd.concat([pd.DataFrame(columns, index=table.index), table], axis=1)


def _line(*cells):
    return "\t".join(map(str, cells)) + "\n"


def _sequencing(folder, counts, sheet):
    symbols = sorted(cc.io.read_gene_sets("go")["cell cycle (GO:0007049)"])[:N_GENES]
    _write(folder / "counts.tsv", _annotated(counts, gene_name=symbols))
    _file_per_sample(folder, counts)
    _write(folder / "gdc_sample_sheet.tsv", sheet.rename(index="7f-{}".format).rename_axis("File ID"))
    sdrf = sheet.rename_axis("Source Name").assign(a="P-1", b="P-2").rename(columns=dict.fromkeys("ab", "Protocol REF"))
    _write(folder / "study.sdrf.txt", sdrf)
    bams = counts.rename(columns="aligned/{}.bam".format).rename_axis("Geneid")
    bams = _annotated(bams, Chr="1", Start=100, End=900, Strand="+", Length=801)
    _write(folder / "counts.txt", bams, "# Program:featureCounts v2.0.6\n")
    _write(folder / "salmon.merged.gene_counts.tsv", _annotated(counts * 1.013, gene_name=symbols))
    _write(folder / "salmon.merged.gene_tpm.tsv", _annotated(counts / counts.sum() * 1e6, gene_name=symbols))
    lanes = [sheet.assign(fastq_1=sheet.index + f"_L00{lane}_R1.fastq.gz") for lane in (1, 2)]
    pd.concat(lanes).to_csv(folder / "samplesheet.csv")
    described = _annotated(counts.rename_axis("Name"), Description=symbols)
    _write(folder / "gene_reads.gct.gz", described, f"#1.2\n{N_GENES}\t24\n")
    with pd.ExcelWriter(folder / "study.xlsx") as workbook:
        counts.to_excel(workbook, sheet_name="counts")
        sheet.to_excel(workbook, sheet_name="samples")


def _file_per_sample(folder, counts):
    for name, own in counts.items():
        paths = (
            f"htseq/{name}.txt",
            f"star/{name}_ReadsPerGene.out.tab",
            f"kallisto/{name}/abundance.tsv",
            f"salmon/{name}/quant.sf",
            f"featurecounts/{name}.txt",
            f"rsem/{name}.genes.results",
            f"gdc/7f-{name}/counts.tsv",
        )
        htseq, star, kallisto, salmon, featurecounts, rsem, gdc = (folder / path for path in paths)
        for path in (htseq, star, kallisto, salmon, featurecounts, rsem, gdc):
            path.parent.mkdir(parents=True, exist_ok=True)
        _write(htseq, own, bottom=_line("__no_feature", 90_000), header=False)
        _write(star, pd.concat([own, own // 50, own], axis=1), _line("N_unmapped", 9, 9, 9), header=False)
        table = pd.DataFrame({"length": 900, "eff_length": 750.5, "est_counts": own * 1.01, "tpm": 1.5})
        _write(kallisto, table.rename_axis("target_id"))
        table = pd.DataFrame({"Length": 900, "EffectiveLength": 750.5, "TPM": 1.5, "NumReads": own * 1.01})
        _write(salmon, table.rename_axis("Name"))
        table = _annotated(own.to_frame(f"{name}.bam"), Chr="1", Start=100, End=900, Strand="+", Length=801)
        _write(featurecounts, table.rename_axis("Geneid"), "# Program:featureCounts v2.0.6\n")
        _write(rsem, pd.DataFrame({"length": 900, "effective_length": 750.5, "expected_count": own * 1.01, "TPM": 1.5}))
        _write(gdc, pd.DataFrame({"unstranded": own, "stranded_first": own // 2, "stranded_second": own // 2}))


def _mouse(folder, counts):
    ids, symbols = counts.index.str.replace("ENSG", "ENSMUSG"), [f"Gm{i}" for i in range(N_GENES)]
    _write(folder / "mouse_counts.tsv", counts.set_axis(ids + ".3"))
    with gzip.open(folder / "Mus_musculus.gtf.gz", "wt", encoding="utf-8") as file:
        for name, symbol in zip(ids, symbols, strict=True):
            file.write(_line(1, "ensembl", "gene", 1, 9, ".", "+", ".", f'gene_id "{name}"; gene_name "{symbol}";'))
    sets = (_line(f"set {start}", "", *symbols[start : start + 20]) for start in range(0, 100, 20))
    (folder / "mouse_sets.gmt").write_text("".join(sets), encoding="utf-8")


def _arrays(folder, logs, sheet):
    traits = "".join(_line(name, *sheet[name]) for name in sheet)
    top = f"#1.3\n{N_GENES}\t24\t0\t{sheet.shape[1]}\n{_line('id', *logs)}{traits}"
    _write(folder / "data.gct", logs, top, header=False)
    traits = "".join(_line("!Sample_characteristics_ch1", *(f'"{name}: {x}"' for x in sheet[name])) for name in sheet)
    top = f"{_line('!Sample_geo_accession', *logs)}{traits}!series_matrix_table_begin\n"
    _write(folder / "GSE1_series_matrix.txt.gz", logs.rename_axis("ID_REF"), top, "!series_matrix_table_end\n")
    (1 / (1 + 2 ** (8 - logs))).to_csv(folder / "betas.csv")


def _proteins(folder, logs, sheet):
    logs = logs.set_axis([f"P{i:05}" for i in range(N_GENES)])
    found = np.random.default_rng(1).random(logs.shape) > 0.03
    amounts = (2 ** (logs + 14)).round().where(found)

    def side_by_side(index, *patterns):
        return pd.concat([amounts.fillna(0).rename(columns=p.format) for p in patterns], axis=1).rename_axis(index)

    _write(folder / "proteinGroups.txt", side_by_side("Protein IDs", "Intensity {}", "LFQ intensity {}"))
    _write(folder / "combined_protein.tsv", side_by_side("Protein", "{} Intensity", "{} MaxLFQ Intensity"))
    _write(
        folder / "report.pg_matrix.tsv", amounts.rename(columns="D:\\runs\\{}.raw".format).rename_axis("Protein.Group")
    )
    runs = [f"[{i}] {name}.raw.PG.Quantity" for i, name in enumerate(amounts, 1)]
    _write(folder / "report.tsv", amounts.set_axis(runs, axis=1).rename_axis("PG.ProteinGroups"), na_rep="Filtered")
    top = _line(*logs, "Protein IDs") + "#!{Type}" + _line(*"E" * 24, "T")
    top += "".join(f"#!{{C:{name}}}" + _line(*sheet[name], "") for name in sheet)
    _write(folder / "matrix.txt", logs.assign(ids=logs.index), top, header=False, index=False)
    pd.concat([sheet.T, amounts]).to_csv(folder / "peaks.csv", index_label="Sample")
    long = logs.rename_axis(index="OlinkID", columns="SampleID").stack().rename("NPX")
    long.to_csv(folder / "npx.csv")


def _atlas(folder):
    atlas = cc.datasets.simulate([[30, 20], [20, 30]], n_genes=N_GENES)
    atlas.obs = atlas.obs.rename(columns={"group": "status"})
    atlas.write_zarr(folder / "atlas.zarr")


def _screen(folder):
    """Write 30 perturbations and a control, on three plates: as wells, and as ten cells of each."""
    rng, labels = np.random.default_rng(2), ["control"] * 2 + [f"KO{i}" for i in range(30)]
    obs = pd.DataFrame({"perturbation": labels * 3, "plate": np.repeat(["p1", "p2", "p3"], 32)}).rename(index=str)
    means = np.exp(rng.normal(5, 1, N_GENES) + rng.normal(0, 0.2, (len(obs), N_GENES)))
    means[obs["perturbation"] == "KO3", :10] *= 5
    var = pd.DataFrame(index=[f"gene{i}" for i in range(N_GENES)])
    ad.AnnData(rng.poisson(means), obs=obs, var=var).write_h5ad(folder / "screen.h5ad")
    obs = obs.rename(columns={"plate": "replicate"}).loc[obs.index.repeat(10)].reset_index(drop=True).rename(index=str)
    obs["guide"] = np.repeat([f"guide{i}" for i in range(32)] * 3, 10)
    ad.AnnData(rng.poisson(means.repeat(10, axis=0) / 10), obs=obs, var=var).write_h5ad(folder / "perturbed_cells.h5ad")


def _cells(folder):
    """Write cells as scanpy leaves them, with logs in ``X``; and others with the counts there."""
    options = {"n_cell_types": 2, "n_cells": 300, "cell_range": 2, "dispersion": [0.05], "n_genes": N_GENES}
    cells = cc.datasets.simulate_cells([[8, 8]], paired=True, **options)
    sex = cells.obs["donor"].cat.codes.mod(2).map({0: "F", 1: "M"})
    cells.obs = cells.obs[["donor", "cell_type"]].assign(condition=cells.obs["group"], sex=sex)
    cells.raw = cells.copy()
    cells.X = cells.X.astype(np.float32).log1p()
    cells.write_h5ad(folder / "cells.h5ad")

    cells = cc.datasets.simulate_cells([[3, 3], [3, 3]], **options)
    cells.obs = cells.obs.rename(columns={"group": "status", "batch": "run"})
    cells.write_h5ad(folder / "seurat.h5ad")
    _other_cells(folder, ad.AnnData(cells.X, obs=cells.obs, var=cells.var[[]]))


def _other_cells(folder, cells):
    import loompy

    cells.obs.to_csv(folder / "cells.csv", index_label="barcode")
    (tenx := folder / "filtered_feature_bc_matrix").mkdir()
    with gzip.open(tenx / "matrix.mtx.gz", "wb", compresslevel=1) as file:
        mmwrite(file, cells.X.T)
    _write(tenx / "barcodes.tsv.gz", cells.obs[[]], header=False)
    _write(tenx / "features.tsv.gz", cells.var.assign(name=cells.var_names, type="Gene Expression"), header=False)
    with h5py.File(folder / "cells.h5mu", "w") as file:
        ad.io.write_elem(file, "mod", {"rna": cells})
        ad.io.write_elem(file, "obs", cells.obs[[]])
    columns = {name: column.to_numpy(dtype=str) for name, column in cells.obs.reset_index(names="CellID").items()}
    loompy.create(
        str(folder / "cells.loom"), cells.X.T.toarray(), {"Gene": cells.var_names.to_numpy(dtype=str)}, columns
    )
