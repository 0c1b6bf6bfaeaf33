import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import combatcor as cc

from helpers import assert_same, close, counts, ignoring, refused, round_trip, study

NUMBERS = ["n_genes", "logfoldchanges", "scores", "pvals", "pvals_adj"]
MODEL = {"groupby": "status", "batch_key": "batch"}


def random_sets(genes, n_sets=25, sizes=(10, 40), seed=0):
    rng = np.random.default_rng(seed)
    return {f"set {i}": list(rng.choice(genes, rng.integers(*sizes), replace=False)) for i in range(n_sets)}


def by_set(adata, sets, *, order=None, **options):
    cc.tl.gene_sets(adata, sets, **options)
    table = cc.get.gene_set_table(adata).set_index("set")
    return table.loc[list(order or sets)]


def with_donors(adata):
    """Pair the samples within each status, but leave some single."""
    obs = adata.obs
    number = obs.groupby("status").cumcount()
    adata.obs["donor"] = obs["status"] + np.where(number < 20, number // 2, number).astype(str)
    codes = pd.factorize(adata.obs["donor"])[0]
    adata.X = adata.X + np.random.default_rng(5).normal(0, 0.5, (codes.max() + 1, adata.n_vars))[codes]
    return adata


def textbook(values, genes, sets, test_scores):
    """Follow the manual's steps one set at a time. `test_scores` gives the effects, errors and df of the scores."""
    t = (genes["logfoldchanges"] / genes["se"]).to_numpy()
    bound = 4 * max(1, stats.median_abs_deviation(t, scale="normal"))
    scaled = values * np.minimum(1, bound / np.abs(t)) / genes["se"].to_numpy()
    flags = [genes.index.isin(own) for own in sets.values()]
    scores = [(scaled[:, own].mean(axis=1) - scaled.mean(axis=1)) * np.sqrt(own.sum()) for own in flags]
    t = t.clip(-bound, bound)
    chance = stats.t(genes["df"].median()).expect(lambda x: min(x**2, bound**2))
    pvalues = []
    for own, effect, se, df in zip(flags, *test_scores(np.column_stack(scores)), strict=True):
        variance = se**2 + max(t.var() - chance, 0) * (1 - own.mean())
        pvalues.append(2 * stats.t.sf(abs(effect) / np.sqrt(variance), df * variance**2 / se**4))
    return pvalues


def gene_table(adata, **labels):
    return cc.get.de_table(adata, **labels).set_index("names").loc[adata.var_names]


def test_matches_the_textbook_by_least_squares():
    adata = study(300)
    sets = random_sets(adata.var_names)
    cc.tl.de(adata, **MODEL, covariates=["age"], weights="weight", method="one_step")

    def least_squares(scores):
        columns = pd.get_dummies(adata.obs[["age", "batch", "status"]]).drop(columns="status_control")
        root = np.sqrt(adata.obs[["weight"]].to_numpy())
        design = columns.to_numpy(float) * root
        coef, squares, rank, _ = np.linalg.lstsq(design, scores * root)
        df = np.full(len(squares), len(design) - rank)
        return coef[-1], np.sqrt(np.linalg.inv(design.T @ design)[-1, -1] * squares / df), df

    genes, table = gene_table(adata), by_set(adata, sets)
    close(table["pvals"], textbook(adata.X, genes, sets, least_squares), 2e-3)  # `chance` is summed over 400 quantiles
    close(table["pvals_adj"], stats.false_discovery_control(table["pvals"]))
    close(table["logfoldchanges"], [genes["logfoldchanges"][own].mean() for own in sets.values()])
    assert table["n_genes"].tolist() == [len(own) for own in sets.values()]
    assert table["direction"].tolist() == np.where(table["scores"] > 0, "up", "down").tolist()
    for name, own in sets.items():
        t = genes["scores"][own] * np.sign(table["scores"][name])
        assert table["leading_genes"][name] == ", ".join(t[t > 0].nlargest(10).index)


@pytest.mark.parametrize(
    "options",
    [{}, {"subject_key": "donor"}, {"subject_key": "donor", "method": "pb_t"}, {"hidden": 2}, {"log_base": 10}],
    ids=str,
)
def test_scores_are_tested_by_the_genes_model(options):
    adata = with_donors(study(300))
    sets = random_sets(adata.var_names)
    with ignoring("hidden|pattern|alike"):
        cc.tl.de(adata, **MODEL, **options)
    model = {name: value for name, value in options.items() if name in ("subject_key", "method")}
    obsm = {"factors": adata.obsm["de_hidden"]} if "hidden" in options else {}

    def as_genes(scores):
        scored = ad.AnnData(scores, obs=adata.obs, obsm=obsm)
        with ignoring(""):
            cc.tl.de(scored, **MODEL, **model, values="log", covariates=list(obsm) or None)
        return gene_table(scored)[["logfoldchanges", "se", "df"]].to_numpy().T

    values = adata.X * np.log2(options.get("log_base", 2))
    close(by_set(adata, sets)["pvals"], textbook(values, gene_table(adata), sets, as_genes), 2e-3)


@pytest.mark.parametrize("make", [study, counts])
def test_order_changes_nothing(make):
    adata, rng = make(300), np.random.default_rng(1)
    sets = random_sets(adata.var_names)
    shuffled = adata[rng.permutation(adata.n_obs), rng.permutation(adata.n_vars)].copy()
    for own in (adata, shuffled):
        cc.tl.de(own, **MODEL)
    expected = by_set(adata, sets)
    backwards = {name: genes[::-1] for name, genes in reversed(sets.items())}
    reordered_later = adata[::-1, ::-1].copy()
    for own in (shuffled, reordered_later):
        table = by_set(own, backwards, order=sets)
        close(table[NUMBERS], expected[NUMBERS], 1e-6)
        assert table["leading_genes"].tolist() == expected["leading_genes"].tolist()


@pytest.mark.parametrize("make", [study, counts])
def test_swapping_the_reference_flips_only_the_direction(make):
    adata, tables = make(300), []
    for reference in ("control", "treated"):
        cc.tl.de(adata, **MODEL, reference=reference)
        tables.append(by_set(adata, random_sets(adata.var_names)))
    close(tables[1][NUMBERS] * [1, -1, -1, 1, 1], tables[0][NUMBERS], 1e-6)
    assert (tables[0]["direction"] != tables[1]["direction"]).all()
    assert tables[0]["leading_genes"].tolist() == tables[1]["leading_genes"].tolist()


def correlated(n_sets=300, size=12, n_samples=16, seed=0):
    """Logs whose sets' genes move together. Each donor gives two samples."""
    rng = np.random.default_rng(seed)
    donor = np.arange(n_samples) // 2
    together = rng.normal(0, 0.15, (n_samples, n_sets)) + rng.normal(0, 0.2, (donor.max() + 1, n_sets))[donor]
    values = np.repeat(together, size, axis=1) + rng.normal(0, 0.3, (n_samples, n_sets * size))
    values += rng.normal(0, 0.4, (donor.max() + 1, n_sets * size))[donor]
    obs = pd.DataFrame({"donor": donor, "time": np.arange(n_samples) % 2, "arm": donor % 2}).astype(str)
    adata = ad.AnnData(values, obs=obs.rename(index=str))
    return adata, {f"set {i}": adata.var_names[i * size : (i + 1) * size] for i in range(n_sets)}


def holds_its_level(pvalues):
    return abs((pvalues < 0.05).mean() - 0.05) < 3 * np.sqrt(0.05 * 0.95 / len(pvalues))


@pytest.mark.parametrize(
    ("groupby", "donors", "missing"),
    [
        ("arm", "subject_key", 0),
        ("arm", "subject_key", 0.25),
        ("time", "subject_key", 0.25),
        ("time", "batch_key", 0.25),
    ],
)
def test_level_holds_for_correlated_genes_with_donors_and_gaps(groupby, donors, missing):
    adata, sets = correlated(800, 10, n_samples=24)
    adata.X[:, :10] += 2 * (adata.obs[[groupby]] == "1").to_numpy()
    adata.X[np.random.default_rng(1).random(adata.shape) < missing] = np.nan
    with ignoring("not tested"):
        cc.tl.de(adata, groupby, values="log", **{donors: "donor"})
    table = by_set(adata, sets, min_size=5)
    assert table["pvals_adj"].iloc[0] < 0.05
    assert holds_its_level(table["pvals"][1:])


def test_sets_are_not_called_because_scattered_genes_change():
    adata, sets = correlated()
    effects = np.random.default_rng(2).choice([0, 1.5, -1], adata.n_vars, p=[0.7, 0.2, 0.1])
    effects[:12] = -2
    adata.X += effects * (adata.obs[["time"]] == "1").to_numpy()
    cc.tl.de(adata, "time", subject_key="donor", values="log")
    table = by_set(adata, sets)
    assert table["pvals_adj"].iloc[0] < 0.05
    assert holds_its_level(table["pvals"][1:])


@pytest.mark.parametrize("method", ["auto", "one_step"])
def test_weak_genes_stay_null_at_a_tenth_of_the_depth(method):
    rng, shallow = np.random.default_rng(0), np.arange(12) % 2 == 1
    means = np.sort(rng.lognormal(2.5, 1.5, 5_000)) * np.where(shallow, 0.1, 1)[:, None]
    obs = pd.DataFrame({"shallow": shallow}).astype(str).rename(index=str)
    adata = ad.AnnData(rng.poisson(means * rng.lognormal(0, 0.3, means.shape)), obs=obs)
    with ignoring("depth|median library size"):
        cc.tl.de(adata, "shallow", method=method)
    tested = adata.var_names[adata.var_names.isin(cc.get.de_table(adata)["names"])]
    sets = random_sets(tested[: len(tested) // 5], 100, (100, 200)) | {"others": tested[-300:]}
    assert (by_set(adata, sets)["pvals"] < 0.05).mean() < 0.1


def test_less_noise_never_loses_a_set():
    """Most genes respond, and one set far more than the rest."""
    rng, treated = np.random.default_rng(0), np.arange(9) % 3 == 1
    effects, noise = np.r_[np.full(12, 4), np.full(12, 0.5), rng.normal(0, 0.7, 2000)], rng.normal(size=(9, 2024))
    obs, scores = pd.DataFrame({"treated": treated}).astype(str).rename(index=str), []
    for sd in (1, 0.3, 0.05):
        adata = ad.AnnData(8 + np.outer(treated, effects) + sd * noise, obs=obs)
        names = adata.var_names
        cc.tl.de(adata, "treated", values="log")
        table = by_set(adata, {"strong": names[:12], "weak": names[12:24]} | random_sets(names[24:], 400, (20, 60)))
        assert holds_its_level(table["pvals"][2:])
        scores.append(table["scores"][["strong", "weak"]])
    strong, weak = np.transpose(scores)
    assert (strong > np.maximum(3 * weak, 0.95 * strong[0])).all()


@pytest.mark.parametrize("change", [lambda w: w[::-1], lambda w: w**2, lambda w: np.where(w == w.max(), 9, w)])
def test_a_layer_of_weights_that_has_changed_is_refused(change, tmp_path):
    adata = study(200)
    adata.layers["w"] = np.random.default_rng(0).uniform(0.5, 2, adata.shape)
    sets = random_sets(adata.var_names)
    cc.tl.de(adata, **MODEL, weights="w", mask_obs=adata.obs_names != "s03")
    expected = by_set(adata, sets)
    adata = round_trip(adata[::-1, ::-1].copy(), tmp_path, "h5ad")
    adata.layers["w"] = adata.layers["w"].astype(np.float32)
    close(by_set(adata, sets)[NUMBERS], expected[NUMBERS], 1e-5)
    adata.layers["w"] = change(adata.layers["w"])
    for call in (lambda: cc.tl.gene_sets(adata, sets), lambda: cc.tl.diagnose(adata)):
        with refused(adata, r"layers\['w'\] has changed since the test"):
            call()


def test_every_comparison_and_cell_type_is_tested_as_if_alone():
    cells = cc.datasets.simulate_cells([[3, 2, 3], [2, 3, 2]], n_cell_types=2, n_genes=200, cell_range=2)
    sets, model = random_sets(cells.var_names, sizes=(20, 40)), {"groupby": "group", "batch_key": "batch"}
    with ignoring(""):
        cc.tl.pseudobulk_de(cells, **model, sample_key="sample", cell_type_key="cell_type", pairwise=True)
    cc.tl.gene_sets(cells, sets)
    table, bulk = cc.get.gene_set_table(cells), cc.get.pseudobulk(cells)
    assert list(table.columns) == [
        "set",
        "cell_type",
        "group",
        "reference",
        "n_genes",
        "direction",
        *NUMBERS[1:],
        "leading_genes",
    ]
    assert len(table) == 2 * 3 * len(sets)
    assert_same(cc.get.gene_set_table(bulk), table)
    labels = table.iloc[-1][["cell_type", "group", "reference"]].to_dict()
    alone = ad.AnnData(bulk.X, obs=bulk.obs, var=bulk.var)[bulk.obs["cell_type"] == labels["cell_type"]].copy()
    with ignoring(""):
        cc.tl.de(alone, **model, groups=[labels["group"]], reference=labels["reference"])
    chosen = cc.get.gene_set_table(cells, **labels).set_index("set").loc[list(sets)]
    close(chosen["scores"], by_set(alone, sets)["scores"], 1e-4)


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_works_before_and_after_saving(kind, tmp_path):
    adata = counts(200)
    sets = random_sets(adata.var_names) | {"a/b: é": adata.var_names[:20]}
    cc.tl.de(adata, **MODEL, interaction="dose")
    adata.X = None
    reopened = round_trip(adata, tmp_path, kind)
    for own in (adata, reopened):
        cc.tl.gene_sets(own, sets)
    for own in (reopened, round_trip(adata, tmp_path, kind)):
        for options in ({}, {"within": "d7", "distinct": True}):
            pd.testing.assert_frame_equal(
                cc.get.gene_set_table(own, **options), cc.get.gene_set_table(adata, **options)
            )


def test_genes_absent_from_a_batch_and_a_single_set():
    adata = counts(300)
    adata.X[np.ix_(adata.obs["batch"] == "b2", np.arange(10))] = 0
    adata.X[:, :20] *= np.where(adata.obs[["status"]] == "treated", 2, 1)
    with ignoring("zero|absent|missing"):
        cc.tl.de(adata, **MODEL)
    assert adata.uns["de"]["params"]["n_absent"] == 10
    assert by_set(adata, {"one": adata.var_names[:20]})["scores"].item() > 5


@pytest.fixture(scope="module")
def _tested():
    adata = study(200)
    adata.var_names = [f"ENSG{i:011}.{i % 7 + 1}" for i in range(200)]
    adata.var["symbol"] = [f"GENE{i}" for i in range(200)]
    cc.tl.de(adata, **MODEL)
    return adata


@pytest.fixture
def tested(_tested):
    return _tested.copy()


def spelled(pattern):
    return {name: [pattern.format(i) for i in own] for name, own in random_sets(np.arange(200), 12).items()}


def test_names_symbols_versions_and_case_find_the_same_genes(tested):
    expected = by_set(tested, spelled("GENE{}"))
    entry, n_found = tested.uns["de_gene_sets"], len(set().union(*spelled("{}").values()))
    assert f"by symbol: {n_found} of the 200 tested" in entry["matching"]
    assert entry["params"]["share_of_genes"] == n_found / 200
    for pattern in ("ENSG{:011}", "ENSG{:011}.99"):
        close(by_set(tested, spelled(pattern))[NUMBERS], expected[NUMBERS])
        assert "Ensembl versions were ignored" in tested.uns["de_gene_sets"]["matching"]
    with pytest.warns(cc.AnalysisWarning, match="another species"):
        close(by_set(tested, spelled("Gene{}"))[NUMBERS], expected[NUMBERS])


def test_every_form_of_sets_gives_the_same(tested, tmp_path):
    sets = spelled("GENE{}")
    expected = by_set(tested, sets)
    (path := tmp_path / "sets.gmt").write_text("".join("\t".join([name, "", *own, "\n"]) for name, own in sets.items()))
    table = pd.DataFrame([(name, gene) for name, own in sets.items() for gene in own], columns=["source", "target"])
    untidy = {name: (*own, own[0], None, np.nan, "UNKNOWN") for name, own in sets.items()}
    for given in (path, str(path), table.astype("category").assign(weight=1.0), untidy):
        assert_same(by_set(tested, given, order=sets), expected)
    with pytest.warns(cc.AnalysisWarning, match="weights are not used"):
        cc.tl.gene_sets(tested, table.assign(weight=np.resize([1, -1], len(table))))


def test_genes_that_differ_only_in_case_stay_apart():
    adata = study(100)
    adata.var_names = ["dl", "Dl", "dpp", *adata.var_names[3:]]
    cc.tl.de(adata, **MODEL)
    others = list(adata.var_names[3:20])
    sets = {"one": ["dl", *others], "unclear": ["DL", *others], "exact": ["dpp", *others], "other": ["Dpp", *others]}
    assert by_set(adata, sets)["n_genes"].tolist() == [18, 17, 18, 18]


@pytest.mark.parametrize("repeated", ["symbol", "names"])
def test_a_repeated_gene_counts_once_by_its_highest_mean(repeated):
    adata = study(100)
    sets = random_sets(adata.var_names)
    probes = ad.AnnData(np.hstack([study(100, seed=0).X[:, ::-1] - 5, adata.X]), obs=adata.obs)
    with ignoring("not unique"):
        if repeated == "symbol":
            probes.var["symbol"] = [*adata.var_names] * 2
        else:
            probes.var_names = [*adata.var_names] * 2
    for own in (adata, probes):
        with ignoring("not unique|repeat"):
            cc.tl.de(own, **MODEL, method="one_step")
    close(by_set(probes, sets)[NUMBERS], by_set(adata, sets)[NUMBERS])
    assert "highest mean" in probes.uns["de_gene_sets"]["matching"]


def test_go_finds_a_planted_process_by_symbol_and_by_ensembl_id():
    go = cc.io.read_gene_sets("go")
    wanted = go["response to type I interferon (GO:0034340)"]
    symbols = list(dict.fromkeys([*wanted, *go["translation (GO:0006412)"]]))
    adata = study(len(symbols))
    adata.var_names = symbols
    adata.X[:, : len(wanted)] += 1.5 * (adata.obs[["status"]] == "treated").to_numpy()
    cc.tl.de(adata, **MODEL)
    cc.tl.gene_sets(adata)
    assert cc.get.gene_set_table(adata)["set"][0] == "response to type I interferon (GO:0034340)"

    ids = {"ISG15": "ENSG00000187608", "MX1": "ENSG00000157601", "STAT1": "ENSG00000115415", "TP53": "ENSG00000141510"}
    adata = study(20)
    adata.var_names = [*ids.values(), *adata.var_names[4:]]
    cc.tl.de(adata, **MODEL)
    cc.tl.gene_sets(adata, "go", min_size=3)
    assert cc.get.gene_set_table(adata).set_index("set")["n_genes"]["response to type I interferon (GO:0034340)"] == 3


def test_sizes_count_the_tested_genes(tested):
    sets = {str(size): [f"GENE{i}" for i in range(200 - size, 230)] for size in (9, 10, 30, 31)}
    cc.tl.gene_sets(tested, sets, max_size=30)
    assert set(cc.get.gene_set_table(tested)["set"]) == {"10", "30"}


def test_overlapping_sets_are_grouped_under_the_best():
    adata, sets = correlated(n_sets=60, n_samples=64)
    names = adata.var_names
    adata.X[:, :48] += np.repeat([2, 2, 1, -2], 12) * (adata.obs[["time"]] == "1").to_numpy()
    sets |= {"whole": names[:24], "touches": names[20:36], "opposed": [*names[:6], *names[36:48], *names[100:104]]}
    cc.tl.de(adata, "time", subject_key="donor", values="log")
    cc.tl.gene_sets(adata, sets)
    table = cc.get.gene_set_table(adata, distinct=True)
    groups = {name: set(others) for name, others in zip(table["set"], table["similar_sets"], strict=True)}
    assert groups["whole"] == {"set 0", "set 1"}
    assert groups["touches"] == {"set 2"}
    assert groups["set 3"] == {"opposed"}
    assert sorted([*groups, *table["similar_sets"].sum()]) == sorted(sets)


def test_keys_copies_and_a_replaced_result(tested):
    first, second = spelled("GENE{}"), {"other": tested.var_names[:30]}
    with pytest.raises(KeyError, match=r"Run `tl\.gene_sets` first"):
        cc.get.gene_set_table(tested)
    assert "de_gene_sets" in cc.tl.gene_sets(tested, first, copy=True).uns
    assert "de_gene_sets" not in tested.uns
    cc.tl.gene_sets(tested, first)
    cc.tl.gene_sets(tested, second, key_added="mine")
    assert [len(cc.get.gene_set_table(tested, key)) for key in (None, "de", "mine", "de_gene_sets")] == [1, 1, 1, 12]
    cc.tl.de(tested, **MODEL, covariates=["age"])
    for key in (None, "mine"):
        with pytest.raises(ValueError, match=r"earlier analysis.*Run `tl\.gene_sets` again"):
            cc.get.gene_set_table(tested, key)


@pytest.mark.parametrize(
    ("sets", "options", "message"),
    [
        ({"a": ["YAL001C", "YAL002W"]}, {}, "No gene.*'YAL001C'.*'ENSG0.*symbols such as 'GENE.*gene_symbols"),
        ({"a": ["GENE1"]}, {}, "No set has from 10 to 500 tested genes.*1 of the 200.*min_size"),
        ({"all": [f"GENE{i}" for i in range(200)]}, {}, "leaves others"),
        ({"a": "GENE1"}, {}, "must be a list of genes"),
        ({"a": []}, {}, "names no genes"),
        ({}, {}, "names no genes"),
        ({1: ["GENE1"], "1": ["GENE2"]}, {}, "Several sets are called '1'"),
        (["GENE1"], {}, "For one set, pass"),
        (pd.DataFrame({"from": [], "to": []}), {}, "'source'.*'target'.*'from'"),
        ("go", {"min_size": 20, "max_size": 10}, "is above"),
        ("go", {"min_size": 0}, "min_size"),
        ("go", {"key_added": "de"}, "holds a test"),
        ("go", {"key": "other"}, "Unknown key"),
    ],
)
def test_bad_requests(tested, sets, options, message):
    with refused(tested, message):
        cc.tl.gene_sets(tested, sets, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"joint": True}, "no direction"),
        ({"method": "combat_cor"}, r'after ComBat\+Cor.*method="auto"'),
        ({"method": "pb_wilcoxon"}, "after the PB Wilcoxon"),
    ],
)
def test_says_what_it_cannot_follow(tested, options, message):
    with ignoring(""):
        cc.tl.de(tested, **MODEL, **options)
    with refused(tested, message):
        cc.tl.gene_sets(tested, spelled("GENE{}"))


def test_refuses_subsets_and_counts_of_an_earlier_model(tested):
    for part, message in ((tested[1:], "all the samples"), (tested[:, 1:], "lacks 'ENSG00000000000.1'")):
        with pytest.raises(ValueError, match=message):
            cc.tl.gene_sets(part.copy(), spelled("GENE{}"))
    adata = counts()
    cc.tl.de(adata, **MODEL)
    del adata.uns["de"]["studies"]["0"]["params"]["count_model"]
    with refused(adata, "voom. Run the test again"):
        cc.tl.gene_sets(adata, random_sets(adata.var_names))
