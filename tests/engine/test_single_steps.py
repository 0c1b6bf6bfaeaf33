"""On drawn designs, the single steps, `tl.de` and the command line give one table for each published method."""

from dataclasses import dataclass

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc
from combatcor._engine.methods import METHODS
from combatcor.cli import main

from helpers import close

pytestmark = pytest.mark.filterwarnings("ignore::combatcor.AnalysisWarning")  # small drawn studies earn several

PUBLISHED = [name for name, method in METHODS.items() if method.peer_reviewed]
#: Labels, and the type that their column has.
GROUPS = [
    (["tumour", "control", "adenoma", "d10"], "object"),
    (["wt", "ko", "het", "Rescue"], "category"),
    ([10, 2, 0, 7], "int8"),
    ([0.3, 0.1, 1, 2.7], "float32"),
    ([True, False], "bool"),
    (["b", "a", "d", "c"], "string"),
    ([3, -1, 20, 4], "Int64"),
    ([5, 1, 30, 2], "category"),
]
AGES = ["int8", "uint8", "int32", "float32", "float64", "Int16"]
COVARIATES = [[], ["age"], ["sex"], ["age", "I(age**2)"], ["sex", "age"]]
N_GENES = 40


@dataclass
class Drawn:
    adata: ad.AnnData
    reference: object
    covariates: list[str]
    counts: bool

    def formula(self, *first):
        return "~ " + " + ".join(["1", *first, *self.covariates])


def column(labels, codes, dtype, random):
    values = pd.Series([labels[code] for code in codes])
    if dtype == "category":
        return pd.Categorical(values, categories=random.permutation(labels))
    return values.astype(dtype).array


def draw(number):
    """Groups of unequal size, each seen in every batch, with some donors measured twice."""
    random = np.random.default_rng(number)
    labels, dtype = GROUPS[number % len(GROUPS)]
    labels = labels[: random.integers(2, len(labels) + 1)]
    n_batches = random.integers(2, 4)
    sizes = 2 * n_batches + random.choice(9, len(labels), replace=False)
    group = np.repeat(np.arange(len(labels)), sizes)
    batch = np.concatenate(
        [np.r_[:n_batches, :n_batches, random.integers(0, n_batches, size)][:size] for size in sizes]
    )
    order = random.permutation(n := len(group))
    group, batch, donor = group[order], batch[order], np.arange(n) % (2 * n // 3)
    batch_labels, batch_dtype = GROUPS[random.choice([0, 1, 2, 3, 5, 6, 7])]
    obs = pd.DataFrame(
        {
            "group": column(labels, group, dtype, random),
            "batch": column(batch_labels[:n_batches], batch, batch_dtype, random),
            "donor": donor if random.random() < 0.5 else [f"d{code}" for code in donor],
            "sex": random.permutation(np.resize(["M", "F", "F"], n)),
            "age": pd.array(random.integers(20, 90, n), dtype=str(random.choice(AGES))),
        },
        index=[f"s{i}" for i in random.permutation(n)],
    )
    effects = [random.normal(0, 0.4, (codes.max() + 1, N_GENES))[codes] for codes in (group, batch, donor)]
    values = random.uniform(6, 10, N_GENES) + sum(effects) + random.normal(0, 0.4, (n, N_GENES))
    counts = number % 3 == 2
    if counts:
        values = random.poisson(2**values * np.where(np.arange(N_GENES) < 3, 1e-3, 1)).astype(np.int32)
    elif number % 3 == 1:
        values[:, :8][random.random((n, 8)) < 0.1] = np.nan
    adata = ad.AnnData(values, obs=obs, var=pd.DataFrame(index=[f"g{i}" for i in range(N_GENES)]))
    return Drawn(adata, labels[random.integers(len(labels))], COVARIATES[random.integers(len(COVARIATES))], counts)


def single_steps(drawn, method):
    adata, layer, weights = drawn.adata.copy(), None, None
    model = drawn.formula("C(group)", "C(batch)")
    if drawn.counts:
        adata.obs["labels"] = adata.obs["group"].astype("category")
        cc.pp.filter_by_expr(adata, "labels")
        if method == "one_step":
            cc.pp.voom(adata, model)
            layer, weights = "voom", "voom_weights"
        else:
            cc.pp.log_cpm(adata)
            layer = "logcpm"
    if method == "one_step":
        options = {"layer": layer, "weights": weights, "moderate": drawn.counts, "key": None, "covariates": model}
        cc.tl.gls_de(adata, "group", reference=drawn.reference, method=method, **options)
    elif method.startswith("pb_"):
        options = {"subject_key": "donor", "test": method.removeprefix("pb_"), "layer": layer, "key_added": "gls_de"}
        cc.tl.pb_test(adata, "group", reference=drawn.reference, covariates=model, **options)
    else:
        correct = cc.pp.remove_batch_effect if method == "nygaard" else cc.pp.combat_cor
        correct(adata, "batch", covariates=drawn.formula("C(group)"), reference={"group": drawn.reference}, layer=layer)
        cc.tl.gls_de(adata, "group", method=method)
    return cc.get.de_table(adata, "gls_de")


def one_call(drawn, method):
    options = {"batch_key": "batch", "subject_key": "donor" if method.startswith("pb_") else None, "copy": True}
    tested = cc.tl.de(
        drawn.adata, "group", reference=drawn.reference, covariates=drawn.formula(), method=method, **options
    )
    return cc.get.de_table(tested, "de")


def command_line(drawn, method, files):
    flags = ["--groupby", "group", f"--reference={drawn.reference}", "--batch", "batch", "--method", method]
    flags += ["--covariates", drawn.formula(), "--no-report", "--no-h5ad", "--force", "--out", "out"]
    if method.startswith("pb_"):
        flags += ["--subject", "donor"]
    assert main(["run", *files, *flags]) == 0
    table = pd.read_table("out/results.tsv", dtype={"group": str})
    return table.assign(group=table["group"].str.removeprefix("'"))  # which guards "-1" against spreadsheets


def assert_one_table(found, expected):
    found, expected = (own.astype({"group": str}).set_index(["group", "names"]) for own in (found, expected))
    assert sorted(found.index) == sorted(expected.index)
    numbers = list(expected.select_dtypes("number"))
    close(found.loc[expected.index, numbers], expected[numbers])


@pytest.mark.parametrize("method", PUBLISHED)
@pytest.mark.parametrize("number", range(16))
@pytest.mark.slow
def test_every_route_gives_one_table(number, method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    drawn = draw(number)
    expected = single_steps(drawn, method)
    assert_one_table(one_call(drawn, method), expected)
    if number < len(GROUPS):
        with ad.settings.override(allow_write_nullable_strings=True):
            drawn.adata.copy().write_h5ad("study.h5ad")
        files = ["study.h5ad"]
    else:
        drawn.adata.to_df().T.to_csv("values.csv")
        drawn.adata.obs.to_csv("sheet.csv")
        files = ["values.csv", "--samples", "sheet.csv"]
    assert_one_table(command_line(drawn, method, files), expected)


@pytest.mark.parametrize("cases", ["cancer", "tumour"])
def test_the_bladder_study_gives_the_papers_genes_whatever_the_cases_are_called(cases, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = cc.datasets.bladder()
    adata.obs["status"] = np.where(adata.obs["status"] == "control", "control", cases)
    adata.to_df().T.to_csv("values.csv")
    adata.obs.to_csv("sheet.csv")
    cc.tl.de(adata, "status", reference="control", batch_key="batch", method="combat_cor")
    command = "run values.csv --samples sheet.csv --groupby status --reference control --batch batch --no-report"
    assert main([*command.split(), "--no-h5ad", "--out", "out"]) == 0
    for table in (cc.get.de_table(adata, "de"), pd.read_table("out/results.tsv")):
        assert (table["pvals_adj"] < 0.05).sum() == 3_278


@pytest.mark.parametrize(
    ("options", "covariates"),
    [({"joint": True}, "~ C(group)"), ({"groups": [0]}, "~ C(group)"), ({}, "~ C(group) * sex")],
    ids=["joint", "groups", "interaction"],
)
def test_the_reference_is_the_baseline_of_every_kind_of_comparison(options, covariates):
    adata = draw(2).adata
    adata.obs["group"] = np.resize([0, 2, 2, 10, 2, 0, 10, 2], adata.n_obs)
    adata.X = np.log2(adata.X[:, :] + 1.5)
    cc.pp.combat_cor(adata, "batch", covariates=covariates, reference={"group": 10})
    cc.tl.gls_de(adata, "group", **options)
    cc.tl.de(adata, "group", reference=10, batch_key="batch", covariates=covariates, method="combat_cor", **options)
    assert_one_table(cc.get.de_table(adata, "de"), cc.get.de_table(adata, "gls_de"))
