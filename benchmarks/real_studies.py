"""Studies with known truth, drawn from real counts.

Real samples get random labels, so no gene differs. A tenth of the genes then get an effect by binomial thinning
(Gerard 2020). Real genes are correlated, so one draw says little; 80 give the FDR to about a point.

Call `use_folder` first. The folder holds these public studies as NAME.h5ad, with raw counts of expressed genes
in X, and the listed columns in obs.
"""

import zlib
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

#: By name: the papers, the GitHub repositories that hold the counts, and the columns of obs.
SOURCES = {
    "hapmap3": (
        "Montgomery 2010, Pickrell 2010, Cheung 2010",
        "isglobal-brge/tweeDEseqCountData",
        "study, donor",
    ),
    "pickrell": ("Pickrell 2010", "isglobal-brge/tweeDEseqCountData", "total_counts"),
    "yeast48": ("Gierliński 2015", "bartongroup/profDGE48", "genotype, bad"),
    "zhao_pseudobulk": ("You 2023", "YOU-k/voomByGroup", "donor, cell_type, n_cells"),
    "pdc_repeated": (
        "Dill-McFarland 2022",
        "BIGslu/kimma, altman-lab/P259_pDC_public",
        "donor, virus, virus_detail, IL5, total_counts",
    ),
    "kang_control_cells": ("Kang 2018", "immunogenomics/harmony", "lineage (model-labelled, by k-means)"),
    "liver": ("GEO GSE151648", "msamm00/xiap_dseq2", "donor, time"),
    "heart_pseudobulk": ("the example data of MOFAcellulaR", "saezlab/MOFAcellulaR", "cell_type"),
    "cerebellum": ("GEO GSE96870", "carpentries-incubator/bioc-rnaseq", "sex, time"),
    "bile_duct": ("TCGA-CHOL", "rli012/GDCRNATools", "tissue"),
    "neuroblastoma": ("Zhang 2015", "CenterForStatistics-UGent/SPsimSeq", ""),
    "gtex_brain": ("GTEx", "BioinfoMonzino/DaMiRseq", ""),
    "stool": ("the example data of GUniFrac", "cran/GUniFrac", ""),
    "bottomly": ("Bottomly 2011", "mistrm82/msu_ngs2015", "strain, batch"),
    "skin": ("GEO GSE151243", "nkurniansyah/Olivia", "none; each patient's lesion is followed by their healthy skin"),
    "ups1": ("PXD001819", "cran/wrProteo", "amol; X holds intensities"),
}
#: Only the benchmarks of single cells need these. In the first two, X holds numbers of cells, by type.
CELL_SOURCES = {
    "gong_types": ("Gong et al.", "carmonalab/scECODA", "donor, sex, visit"),
    "adams_types": ("Adams 2020", "carmonalab/scECODA", "disease, donor (model-labelled, from the samples' names)"),
    "covid_pseudobulk": ("You 2023", "YOU-k/voomByGroup", "donor, cell_type, n_cells"),
    "glioblastoma_cells": ("Zhao 2021", "const-ae/lemur", "sample_id"),
}
GENES = 2500
#: Samples of groups (A, B) in each batch.
SIX, TWELVE, TWENTY_FOUR, UNEVEN = [(2, 1), (1, 2)], [(4, 2), (2, 4)], [(9, 3), (3, 9)], [(10, 2), (8, 4)]
NINE = [(2, 1), (1, 2), (2, 1)]

_folders = []


def use_folder(folder, needed=SOURCES):
    if absent := [name for name in needed if not Path(folder, f"{name}.h5ad").exists()]:
        raise SystemExit(f"{folder} lacks {', '.join(absent)} (.h5ad). benchmarks/real_studies.py says what they are.")
    _folders.append(Path(folder))


@cache
def load(name):
    study = ad.read_h5ad(_folders[-1] / f"{name}.h5ad")
    return study.to_df().to_numpy(np.int64), study.obs.reset_index(drop=True)


@cache
def type_names(name):
    return ad.read_h5ad(_folders[-1] / f"{name}.h5ad").var_names


def thin(rng, counts, log2):
    """Multiply the expected counts by 2**log2, up to a factor per gene."""
    return rng.binomial(counts, 2.0 ** (log2 - log2.max(axis=0)))


def sheet(layout):
    rows = [(group, f"b{b}") for b, (a, other) in enumerate(layout) for group in "A" * a + "B" * other]
    return pd.DataFrame(rows, columns=["group", "batch"])


def shifted(rng, counts, labels, sd):
    codes = pd.factorize(labels)[0]
    return thin(rng, counts, rng.normal(0, sd, (codes.max() + 1, counts.shape[1]))[codes])


def some_genes(rng, counts):
    return counts[:, rng.permutation(counts.shape[1])[:GENES]]


def pick(rng, name, pools, layout):
    counts, obs = load(name)
    rows = []
    for pool, sizes in zip(pools, layout, strict=True):
        rows += list(rng.choice(np.setdiff1d(obs.query(pool).index, rows), sum(sizes), replace=False))
    return some_genes(rng, counts[rows]), sheet(layout)


def hapmap(rng, layout):
    """Two laboratories are the batches."""
    return pick(rng, "hapmap3", ["study == 'Montgomery'", "study == 'Pickrell'"], layout)


def yeast(rng, layout, bad=False):
    """Two genotypes are the batches. `bad` makes the first batch's samples include one rejected replicate."""
    first, second = rng.permutation(["WT", "Snf2"])
    counts, obs = load("yeast48")

    def pool(genotype, rejected):
        return obs.index[(obs.genotype == genotype) & (obs.bad == rejected)]

    rows = [
        rng.choice(pool(genotype, False), sum(sizes), replace=False)
        for genotype, sizes in zip((first, second), layout, strict=True)
    ]
    if bad:
        rows[0][rng.integers(len(rows[0]))] = rng.choice(pool(first, True))
    return some_genes(rng, counts[np.concatenate(rows)]), sheet(layout)


def pseudobulk(rng, layout):
    """Real pseudobulk of one cell type, with imposed batches."""
    cell_type = rng.choice(
        ["CD56dim CD16+ NK", "Effector CD8+ T", "Effector memory CD4+ T", "Naive CD4+ T", "Naive CD8+ T"]
    )
    counts, obs = pick(rng, "zhao_pseudobulk", [f"cell_type == '{cell_type}' and n_cells >= 10"] * len(layout), layout)
    return shifted(rng, counts, obs.batch, 0.3), obs


def noisy(rng, layout, group):
    """One group's biological SD is about doubled, as patients' often is."""
    counts, obs = pick(rng, "pickrell", ["total_counts > 0"] * len(layout), layout)
    variance = np.log2((counts + 0.5) / counts.sum(1, keepdims=True)).var(0, ddof=1) - 2.08 / (counts.mean(0) + 0.5)
    noise = (
        rng.normal(size=counts.shape) * np.sqrt(3 * variance.clip(0.04, 0.3)) * (obs.group == group).to_numpy()[:, None]
    )
    return shifted(rng, thin(rng, counts, noise), obs.batch, 0.3), obs


def cells(rng, layout, paired=False, few=(10, 100)):
    """Sums of real cells: 200 to 2,000 per sample in group A, and few in B. Donor and batch effects are imposed."""
    counts, obs = load("kang_control_cells")
    counts = counts[obs.lineage == "lymphoid"]
    counts, obs = some_genes(rng, counts[:, np.argsort(-counts.sum(0), kind="stable")[:3000]]), sheet(layout)
    ranges = {"A": (200, 2000), "B": few}
    obs["n_cells"] = [int(np.exp(rng.uniform(*np.log(ranges[group])))) for group in obs.group]
    times = np.array([rng.multinomial(n, np.full(len(counts), 1 / len(counts))) for n in obs.n_cells], float)
    sums = shifted(rng, shifted(rng, (times @ counts).astype(np.int64), obs.index, 0.2), obs.batch, 0.3)
    if paired:
        obs["donor"] = "d" + obs.groupby("group").cumcount().astype(str)
        sums = shifted(rng, sums, obs.donor, 0.3)
    return sums, obs


def shallow_donors(rng):
    """Eight donors with many cells and four with few, each with a sample in both batches."""
    counts, obs = cells(rng, [(8, 4), (8, 4)])
    obs["donor"] = obs.group + obs.groupby(["batch", "group"]).cumcount().astype(str)
    return shifted(rng, counts, obs.donor, 0.3), obs


def repeated(rng, source, n_donors, between, broken=0):
    """Two real samples per donor, whose real difference is the batch. `broken` donors keep only one."""
    name, pool, batch = {
        "pdc": ("pdc_repeated", "total_counts > 5e5 and IL5 != 'EOS.supp' and virus_detail != 'newHRV'", "virus"),
        "hapmap": ("hapmap3", "study != 'Pickrell'", "study"),
        "zhao": ("zhao_pseudobulk", "cell_type in ['Naive CD4+ T', 'Effector memory CD4+ T']", "cell_type"),
    }[source]
    counts, obs = load(name)
    obs, rows = obs.query(pool), []
    sizes = obs.donor.astype(str).value_counts()
    for k, donor in enumerate(rng.choice(sorted(sizes.index[sizes == 2]), n_donors, replace=False)):
        own = obs[obs.donor == donor].sort_values(batch)
        labels = "AB"[k % 2] * 2 if between else "AB" if k % 3 else "BA"
        rows += [
            (i, g, str(b), f"d{k}")
            for i, g, b in zip(own.index, labels, own[batch], strict=True)
            if k >= broken or g == "AB"[k % 2]
        ]
    obs = pd.DataFrame(rows, columns=["row", "group", "batch", "donor"])
    return some_genes(rng, counts[obs.pop("row")]), obs


def confounded(rng, name, pool, n):
    """No batch is recorded, and the labels lean on the samples' first principal component."""
    counts, _ = pick(rng, name, [pool], [(n // 2, n // 2)])
    logs = np.log((counts + 2) / counts.sum(1, keepdims=True))[:, counts.mean(0) > 10]
    first = np.linalg.svd((logs - logs.mean(0)) / logs.std(0), full_matrices=False)[0][:, 0]
    lean = first * np.sign(first[0]) * np.sqrt(n) + rng.normal(size=n)
    return counts, pd.DataFrame({"group": np.where(lean > np.median(lean), "B", "A")})


def in_groups(rng, name, pool, sizes):
    """Samples of one kind, in groups of these sizes."""
    counts, obs = load(name)
    rows = rng.choice(obs.query(pool).index, sum(sizes), replace=False)
    return some_genes(rng, counts[rows]), pd.DataFrame({"group": np.repeat(list("ABCDEFGH")[: len(sizes)], sizes)})


def livers(rng, *sizes):
    return in_groups(rng, "liver", "time == 'before'", sizes)


def tumours(rng, *sizes):
    return in_groups(rng, "bile_duct", "tissue == 'tumour'", sizes)


def at_depth(rng, counts, share):
    """Thin each library to a share of the median one."""
    totals = counts.sum(axis=1)
    return rng.binomial(counts, np.minimum(share * np.median(totals) / totals, 1)[:, None])


def some_shallow(rng):
    """8 of B's 20 libraries are 100 times as shallow, so the groups' median depths are alike."""
    counts, obs = livers(rng, 20, 20)
    return at_depth(rng, counts, np.where(obs.index >= 32, 0.001, 0.1)), obs


def slope(rng, skewed):
    """A number is tested. It is log-normal, or else depth falls thirtyfold along it."""
    counts, _ = livers(rng, 30)
    x = rng.lognormal(size=30) if skewed else rng.uniform(size=30)
    counts = counts if skewed else at_depth(rng, counts, 0.2 * 30.0**-x)
    age = (x - x.mean()) / x.std()
    return counts, pd.DataFrame({"age": age, "exposure": age})


def heart(rng):
    """Real sums of 10 to 20 cells."""
    counts, obs = load("heart_pseudobulk")
    counts = counts[rng.choice(obs.index[obs.cell_type == "CM"], 12, replace=False)]
    return counts[:, np.argsort(-counts.sum(0))[:GENES]], sheet([(6, 6)])[["group"]]


def panel(rng):
    """A targeted assay of 40 genes."""
    counts, obs = livers(rng, 8, 8)
    return counts[:, counts.mean(0) > 50][:, :40], obs


def noisy_interaction(rng):
    """The difference between the sexes' responses is tested, and the rarer sex is the noisier."""
    counts, _ = livers(rng, 32)
    obs = pd.DataFrame({"group": list("AB") * 16, "sex": ["F"] * 24 + ["M"] * 8})
    noise = rng.normal(0, 0.6, counts.shape) * (obs.sex == "M").to_numpy()[:, None]
    return thin(rng, counts, noise), obs.assign(exposure=(obs.group == "B") & (obs.sex == "M"))


def off_in_two(rng):
    """A tenth of the genes are all but off in A and B, and on in C, as markers are. B is ten times as shallow as A."""
    counts, obs = livers(rng, 6, 6, 6)
    counts = counts[:, counts.mean(0) > 100]
    off = np.outer(obs.group != "C", rng.random(counts.shape[1]) < 0.1)
    counts = np.where(off, rng.binomial(counts, 0.002), counts)
    return at_depth(rng, counts, np.where(obs.group == "B", 0.05, 0.5)), obs


def own_variances(rng, counts, obs, units):
    """In a tenth of the genes the units of B are noisier, and in another tenth those of A."""
    which, codes = rng.choice(["", "A", "B"], counts.shape[1], p=[0.8, 0.1, 0.1]), pd.factorize(units)[0]
    noise = rng.normal(size=(codes.max() + 1, counts.shape[1]))[codes]
    return thin(rng, counts, noise * (obs.group.to_numpy()[:, None] == which)), obs


def gene_variances(rng):
    counts, obs = livers(rng, 18, 6)
    return own_variances(rng, counts, obs, obs.index)


def donor_variances(rng):
    """9 donors against 3, each before and after, which is the batch."""
    counts, obs = load("liver")
    donors = rng.choice(sorted(set(obs.donor)), 12, replace=False)
    obs = pd.concat([obs[obs.donor == donor] for donor in donors]).astype(str).rename(columns={"time": "batch"})
    counts, obs = some_genes(rng, counts[obs.index]), obs.reset_index(drop=True).assign(group=["A"] * 18 + ["B"] * 6)
    return own_variances(rng, counts, obs, obs.donor)


def mice(rng, layout, depths=None):
    """The days of infection are the batches. `depths` gives each group's share of the median library."""
    days = rng.permutation(["Day0", "Day4", "Day8"])[: len(layout)]
    counts, obs = pick(rng, "cerebellum", [f"time == '{day}'" for day in days], layout)
    return (counts if depths is None else at_depth(rng, counts, obs.group.map(depths).to_numpy())), obs


def shallow_tumours(rng):
    counts, obs = tumours(rng, 12, 8)
    return at_depth(rng, counts, np.where(obs.group == "B", 0.005, 0.1)), obs


def any_samples(rng, name, *sizes):
    """Random samples of a study, in groups of these sizes."""
    counts = load(name)[0]
    counts = some_genes(rng, counts[rng.choice(len(counts), sum(sizes), replace=False)])
    return counts, pd.DataFrame({"group": np.repeat(list("AB")[: len(sizes)], sizes)})


def many_tumours(rng, n):
    """n tumours a group, drawn with replacement if need be. B's libraries keep a tenth of their reads."""
    counts = load("neuroblastoma")[0]
    counts, obs = counts[rng.choice(len(counts), 2 * n, replace=2 * n > len(counts))], sheet([(n, n)])[["group"]]
    return rng.binomial(some_genes(rng, counts), np.where(obs.group == "B", 0.1, 1)[:, None]), obs


def own_responses(rng, counts, obs, exposure, sd, share=1.0):
    """Give each donor a level, and in a share of the genes a response, whose mean over donors is zero."""
    codes, n_genes = pd.factorize(obs.donor)[0], counts.shape[1]
    sizes = sd * rng.lognormal(0, 0.5, n_genes) * (rng.random(n_genes) < share)
    responses = rng.normal(size=(codes.max() + 1, n_genes))[codes] * sizes * np.asarray(exposure)[:, None]
    return thin(rng, shifted(rng, counts, obs.donor, 0.3), responses), obs


def replicates(rng, n_donors, sd, share=1.0):
    """Cell lines, each with three cultures in both conditions."""
    counts = pick(rng, "yeast48", ["genotype == 'WT' and not bad"], [(6 * n_donors, 0)])[0]
    obs = pd.DataFrame({"group": list("AAABBB") * n_donors, "donor": [f"d{k // 6}" for k in range(6 * n_donors)]})
    return own_responses(rng, counts, obs, (obs.group == "B") - 0.5, sd, share)


def own_slopes(rng):
    """8 subjects at 5 times."""
    counts, time = any_samples(rng, "gtex_brain", 40)[0], np.tile(np.linspace(-0.5, 0.5, 5), 8)
    obs = pd.DataFrame({"age": time, "exposure": time, "donor": [f"d{k // 5}" for k in range(40)]})
    return own_responses(rng, counts, obs, time, 0.4)


def patients(rng, labels, n_single=0):
    """Lesion and healthy skin, which are the batches, with two `labels` a patient. Some patients keep only one."""
    rows = (2 * rng.choice(20, len(labels) // 2, replace=False)[:, None] + [0, 1]).ravel()
    obs = pd.DataFrame({"group": list(labels), "batch": np.where(rows % 2, "healthy", "lesion")})
    obs["donor"] = [f"d{k // 2}" for k in range(len(rows))]
    lost = 2 * np.arange(n_single) + np.arange(n_single) // 2 % 2
    return some_genes(rng, load("skin")[0][np.delete(rows, lost)]), obs.drop(lost).reset_index(drop=True)


def in_two_runs(rng, counts, obs, share=0.5):
    first = rng.binomial(counts, share)
    return np.vstack([first, counts - first]), pd.concat([obs, obs], ignore_index=True)


def lesions(rng, *sizes):
    counts = some_genes(rng, load("skin")[0][2 * rng.choice(20, sum(sizes), replace=False)])
    return counts, pd.DataFrame({"group": np.repeat(list("AB"), sizes)})


def striatum(rng, layout, depths=None):
    """Mice of one strain, in their real batches. `depths` gives each group's share of the median library."""
    strain, batches = rng.choice(["C57BL/6J", "DBA/2J"]), rng.permutation(["e4", "e6", "e7"])[: len(layout)]
    counts, obs = pick(rng, "bottomly", [f"strain == '{strain}' and batch == '{batch}'" for batch in batches], layout)
    return (counts if depths is None else at_depth(rng, counts, obs.group.map(depths).to_numpy())), obs


def both_strains(rng):
    """All 21 mice, of which a random third is B. Each strain in each batch is a batch."""
    counts, obs = load("bottomly")
    batch = obs.strain.astype(str) + obs.batch.astype(str)
    return some_genes(rng, counts), pd.DataFrame({"group": rng.permutation(list("AAB") * 7), "batch": batch})


def resequenced_mice(rng):
    counts, obs = striatum(rng, NINE)
    return in_two_runs(rng, counts, obs.assign(donor=[f"d{k}" for k in obs.index]), 0.2)


@dataclass
class Scenario:
    make: object
    effect: float  # log2
    fdr: float = 100  # the target: at most, %
    power: float = 0  # at least, %
    call: dict = field(default_factory=dict)  # for `tl.de`, beside the group, the batch and the donor
    shares: tuple = (0.05, 0.05)  # of the genes that go down, and up


def draw(name, scenario, i):
    rng = np.random.default_rng([zlib.crc32(name.encode()), i])
    counts, obs = scenario.make(rng)
    down, up = scenario.shares
    effect = scenario.effect * rng.choice([-1, 0, 1], counts.shape[1], p=[down, 1 - down - up, up])
    exposure = obs.pop("exposure") if "exposure" in obs else obs.group == "B"
    adata = ad.AnnData(thin(rng, counts, np.outer(exposure, effect)), obs=obs.rename(index="s{}".format))
    adata.var["effect"], adata.var["changed"] = effect, effect != 0
    return adata


def score(adata, pvalues):
    """A gene that passes the usual filter but gets no p-value counts as not called."""
    p, changed = np.nan_to_num(pvalues, nan=1), adata.var["changed"].to_numpy()
    called = false_discovery_control(p) < 0.05
    false = (called & ~changed).sum() / max(called.sum(), 1)
    return {
        "fpr": (p[~changed] < 0.05).mean(),
        "tail": (p[~changed] < 0.001).mean(),
        "fdr": false,
        "power": called[changed].mean() if changed.any() else np.nan,
    }


INDEPENDENT = {
    "hapmap6": Scenario(lambda r: hapmap(r, SIX), 2, 7, 43),
    "hapmap24": Scenario(lambda r: hapmap(r, TWENTY_FOUR), 1, 6.5, 62),
    "yeast12": Scenario(lambda r: yeast(r, TWELVE), 0.5, 6, 68),
    "pseudobulk6": Scenario(lambda r: pseudobulk(r, SIX), 1.5, 7, 56),
    "pseudobulk12": Scenario(lambda r: pseudobulk(r, TWELVE), 1.5, 6.5, 91),
    "bad_sample6": Scenario(lambda r: yeast(r, SIX, bad=True), 1, 6, 50),
    "small_group_noisy": Scenario(lambda r: noisy(r, UNEVEN, "B"), 1.5, 6, 60),
    "large_group_noisy": Scenario(lambda r: noisy(r, UNEVEN, "A"), 1.5, 6.5, 82),
    "few_cells24": Scenario(lambda r: cells(r, TWENTY_FOUR), 1, 6, 71),
    "few_cells_uneven": Scenario(lambda r: cells(r, UNEVEN), 1, 6.5, 16),
    "heart12": Scenario(heart, 1.5, 6.5, 28, {"min_count": 2}),
    "one_way": Scenario(lambda r: livers(r, 6, 6), 1.5, 6, 89, shares=(0, 0.3)),
    "some_shallow": Scenario(some_shallow, 0.8, 6, 83),
    "shallow_slope": Scenario(lambda r: slope(r, skewed=False), 0.4, 6, 51, {"min_count": 3}),
    "skewed_slope": Scenario(lambda r: slope(r, skewed=True), 0.4, 6, 69),
    "panel40": Scenario(panel, 1.5, 6, 94),
    "off_in_two": Scenario(off_in_two, 1.5, 6, 75, {"groups": "B"}),
    "two_v_two": Scenario(lambda r: livers(r, 2, 2), 3, 6.5, 80),
    "two_v_38": Scenario(lambda r: livers(r, 38, 2), 2, 6, 70),
    "joint8x3": Scenario(lambda r: livers(r, *[3] * 8), 2, 6, 70, {"joint": True}),
    "noisy_interaction": Scenario(noisy_interaction, 2.5, 6, 70, {"interaction": "sex"}),
    "gene_variances": Scenario(gene_variances, 1.5, 6, 79),
    "shallow_tumours100": Scenario(lambda r: many_tumours(r, 50), 0.6, 6, 65),
    "shallow_tumours400": Scenario(lambda r: many_tumours(r, 200), 0.3, 8, 63),
    "stool15_v_150": Scenario(lambda r: any_samples(r, "stool", 150, 15), 3, 8.5, 18, {"min_count": 2}),
    "stool280": Scenario(lambda r: any_samples(r, "stool", 140, 140), 1.5, 7.5, 73, {"min_count": 2}),
}
REPEATED = {
    "between8": Scenario(lambda r: repeated(r, "pdc", 8, between=True), 1, 6, 47),
    "between12": Scenario(lambda r: repeated(r, "zhao", 12, between=True), 1, 6, 85),
    "pairs4": Scenario(lambda r: repeated(r, "pdc", 4, between=False), 1.5, 6, 72),
    "partly_paired": Scenario(lambda r: repeated(r, "zhao", 14, between=False, broken=8), 1, 6, 94),
    "few_cells_paired": Scenario(lambda r: cells(r, [(6, 2), (2, 6)], paired=True), 1.5, 6.5, 75),
    "few_cells_between": Scenario(shallow_donors, 1.5),
    "donor_variances": Scenario(donor_variances, 1.5, 6.5, 59),
    "replicates": Scenario(lambda r: replicates(r, 5, 0.3), 1, 6, 77),
    "replicates_in_part": Scenario(lambda r: replicates(r, 4, 0.4, 0.2), 1, 6, 89),
    "replicates_alike": Scenario(lambda r: replicates(r, 4, 0), 0.5, 7, 83),
    "resequenced_pairs": Scenario(lambda r: in_two_runs(r, *patients(r, "ABBA" * 4)), 1, 6, 75),
    "own_slopes": Scenario(own_slopes, 1, 6, 46),
}
HIDDEN = {
    "confounded40": Scenario(lambda r: confounded(r, "pickrell", "total_counts > 0", 40), 0.7, 8, 80),
    "confounded20": Scenario(lambda r: confounded(r, "yeast48", "genotype == 'WT' and not bad", 20), 0.4, 8, 85),
    "hapmap24": Scenario(lambda r: hapmap(r, TWENTY_FOUR), 1, 7.5, 73),
    "yeast12": Scenario(lambda r: yeast(r, TWELVE), 0.5, 7.5, 84),
    "small_group_noisy": Scenario(lambda r: noisy(r, UNEVEN, "B"), 1.5, 9, 55),
}

#: These scenarios had no part in the design of the methods, or in the choice of their constants.
HELD_OUT = {
    "mice6": Scenario(lambda r: mice(r, SIX), 1),
    "mice18": Scenario(lambda r: mice(r, [(5, 1), (3, 3), (1, 5)]), 0.5),
    "mice_shallow": Scenario(lambda r: mice(r, TWELVE, {"A": 0.1, "B": 0.005}), 1),
    "mice_one_way": Scenario(lambda r: mice(r, TWELVE), 0.7, shares=(0, 0.3)),
    "tumours8": Scenario(lambda r: tumours(r, 4, 4), 4),
    "tumours30_v_6": Scenario(lambda r: tumours(r, 30, 6), 2.5),
    "tumours_shallow": Scenario(shallow_tumours, 2.5),
    "striatum6": Scenario(lambda r: striatum(r, SIX), 1),
    "striatum21": Scenario(both_strains, 0.5),
    "striatum_shallow": Scenario(lambda r: striatum(r, NINE, {"A": 0.5, "B": 0.02}), 1.5),
    "lesions5_v_15": Scenario(lambda r: lesions(r, 15, 5), 1.5),
}
HELD_OUT_REPEATED = {
    "striatum_two_runs": Scenario(resequenced_mice, 1),
    "skin_partly_paired": Scenario(lambda r: patients(r, "ABBA" * 5, n_single=4), 1),
    "skin_between": Scenario(lambda r: patients(r, "AA" * 10 + "BB" * 4), 1),
}
