"""Named contrasts, from the call to the table, the words and the file."""

import anndata as ad
import numpy as np
import openpyxl
import pandas as pd
import pytest

import combatcor as cc

from helpers import assert_same, close, counts, from_files, ignoring, refused, round_trip, study, table

BOTH = ["arm", "time"]
SUMS = {
    "late": "drug_7 - drug_3",
    "average": "(drug_3 + drug_7)/2 - (drug_0 + placebo_0 + placebo_7)/3",
    "response": "(drug_7 - drug_0) - (placebo_7 - placebo_0)",
}
COLUMNS = {"logfoldchanges": "logFC", "scores": "t", "pvals": "P.Value", "ci_low": "CI.L", "ci_high": "CI.R"}
NUMBERS = ["logfoldchanges", "se", "df", "pvals", "ci_low", "ci_high", "logfoldchanges_shrunk"]


def trial(make=study, times=(0, 3, 7), n_genes=60):
    """16 patients, 10 of them on the drug, at three times. Without `times`, placebo has no day 3."""
    adata = make(n_genes)
    patient = np.arange(48) // 3
    adata.obs["patient"], adata.obs["time"] = [f"p{i}" for i in patient], np.resize([0, 3, 7], 48)
    adata.obs["arm"] = np.where(patient < 10, "drug", "placebo")
    adata.obs = adata.obs.drop(columns=["status", "dose"])
    return adata if times else adata[~((adata.obs["arm"] == "placebo") & (adata.obs["time"] == 3))].copy()


def rows(adata, key="de", **words):
    return cc.get.de_table(adata, key, **words).set_index("names").sort_index()


@pytest.mark.parametrize(
    ("case", "file", "options"),
    [
        ("logs", "limma_complete", {"moderate": True}),
        ("tmm", "counts_ordinary", {"size_factors": "tmm"}),
        ("spikes", "counts_ordinary", {"size_factors": "spikes"}),
    ],
)
def test_agrees_with_limma_where_a_combination_is_empty(case, file, options):
    adata = from_files(f"r/{file}.csv", "r/contrast_samples.csv")
    with ignoring("median library size"):
        cc.tl.de(adata, BOTH, contrast=SUMS, batch_key="batch", method="one_step", **options)
    expected = table("r/contrast_expected.csv", index_col=[1, 2]).query("input == @case")
    found = cc.get.de_table(adata).astype({"group": str}).set_index(["group", "names"])
    assert len(found) == len(expected)
    close(found.loc[expected.index, list(COLUMNS)], expected[list(COLUMNS.values())], 1e-6)


def test_the_default_with_equal_variances_has_limmas_effects():
    adata = from_files("r/limma_complete.csv", "r/contrast_samples.csv")
    expected = table("r/contrast_expected.csv", index_col=[1, 2]).query("input == 'logs'")["logFC"]
    cc.tl.de(adata, BOTH, contrast=SUMS, covariates="batch", equal_var=True)
    found = cc.get.de_table(adata).astype({"group": str}).set_index(["group", "names"])
    close(found.loc[expected.index, "logfoldchanges"], expected)


def test_a_joint_test_is_limmas_whatever_follows_from_the_other_sums():
    adata = from_files("r/limma_complete.csv", "r/contrast_samples.csv")
    sums = SUMS | {"twice": "2*(drug_3 - drug_7)"}
    cc.tl.de(adata, BOTH, contrast=sums, joint=True, batch_key="batch", method="one_step", moderate=True)
    expected = table("r/contrast_expected.csv", index_col=2).query("input == 'joint'")
    close(rows(adata).loc[expected.index, ["scores", "pvals"]], expected[["t", "P.Value"]], 1e-6)
    assert "were tested jointly, by an F-test: late: drug_7 - drug_3; average" in cc.report.methods(adata)


@pytest.mark.parametrize("make", [study, counts])
@pytest.mark.parametrize(
    "options",
    [{}, {"subject_key": "patient"}, {"hidden": 1}, {"min_lfc": 0.2}, {"method": "one_step"}],
    ids=lambda options: "-".join(options),
)
def test_sums_give_the_numbers_of_an_interaction(make, options):
    adata, sums = trial(make), {"drug": "drug_7 - drug_0", "placebo - drug": "(placebo_7-placebo_0) - (drug_7-drug_0)"}
    with ignoring("hidden factor|Hidden factor"):
        cc.tl.de(adata, BOTH, contrast=sums, batch_key="batch", **options)
        cc.tl.de(
            adata, "time", reference=0, groups=[7], interaction="arm", batch_key="batch", key_added="other", **options
        )
    for name in sums:
        other = rows(adata, "other", group="7", within=name)
        close(rows(adata, group=name)[NUMBERS], other[NUMBERS], 1e-4)


def test_the_patients_of_each_arm_have_their_own_variance_though_no_column_names_the_arms():
    adata, rng = trial(n_genes=300), np.random.default_rng(0)
    adata.X += rng.normal(size=(16, 300)).repeat(3, axis=0) * np.where(adata.obs[["arm"]] == "placebo", 2, 0.5)
    adata.obs = adata.obs.assign(group=adata.obs["arm"] + "_" + adata.obs["time"].astype(str))[["group", "patient"]]
    with ignoring("pattern that the model lacks"):
        cc.tl.de(adata, "group", contrast="drug_7 - placebo_7", subject_key="patient")
    factors = adata.uns["de"]["studies"]["0"]["params"]["group_factors"]["subject_factors"]
    assert len(set(factors[:3])) == len(set(factors[3:])) == 1
    assert factors[3] > 4 * factors[0]


def test_sums_within_the_levels_of_an_interaction():
    adata = trial()
    cc.tl.de(adata, "time", contrast={"later": "(3 + 7)/2 - 0"}, interaction="arm")
    means = adata.to_df().groupby([adata.obs["arm"], adata.obs["time"]], observed=True).mean()
    effects = {arm: means.loc[arm].T @ [-1, 0.5, 0.5] for arm in ("drug", "placebo")}
    for within, expected in {**effects, "placebo - drug": effects["placebo"] - effects["drug"]}.items():
        close(rows(adata, within=within)["logfoldchanges"], expected.sort_index())


def test_every_column_of_the_table():
    adata = trial(times=None)
    cc.tl.de(adata, BOTH, contrast=SUMS)
    means = adata.to_df().groupby([adata.obs["arm"], adata.obs["time"]], observed=True).mean().T.sort_index()
    average, response = rows(adata, group="average"), rows(adata, group="response")
    close(average["mean_group"], means @ [0, 1 / 2, 1 / 2, 0, 0])
    close(average["mean_reference"], means @ [1 / 3, 0, 0, 1 / 3, 1 / 3])
    close(response["logfoldchanges"], means @ [-1, 0, 1, 1, -1])
    assert response[["mean_group", "mean_reference"]].isna().all(axis=None)
    labels = cc.get.de_table(adata)[["group", "reference", "n_group", "n_reference", "contrast"]].drop_duplicates()
    sizes = {"late": [10, 10], "average": [20, 22], "response": [16, 16]}
    assert labels.to_numpy().tolist() == [[name, "0", *sizes[name], text] for name, text in SUMS.items()]
    assert average.columns[-1] == "contrast"
    assert adata.uns["de"]["names"].dtype.names == tuple(SUMS)
    assert list(adata.obs) == list(trial().obs)
    cc.tl.de(adata, BOTH, contrast="(drug_3 + 3*drug_7)/4 - drug_0")
    close(rows(adata)["mean_group"], means @ [0, 1 / 4, 3 / 4, 0, 0])


@pytest.mark.parametrize("options", [{}, {"subject_key": "patient"}], ids=["independent", "subjects"])
def test_neither_order_nor_other_contrasts_nor_the_sign_matter(options):
    adata = trial(counts, None)
    cc.tl.de(adata, BOTH, contrast=SUMS, batch_key="batch", **options)
    other = adata[np.random.default_rng(0).permutation(adata.n_obs)].copy()
    cc.tl.de(other, BOTH[::-1], contrast="7_placebo - 0_placebo - (7_drug - 0_drug)", batch_key="batch", **options)
    expected, found = rows(adata, group="response"), rows(other)
    close(found[["se", "df", "pvals"]], expected[["se", "df", "pvals"]], 1e-4)
    close(-found[["logfoldchanges", "ci_low"]], expected[["logfoldchanges", "ci_high"]], 1e-4)


def test_a_response_is_estimable_with_patients_as_batches_and_their_arms_are_not():
    adata = trial(times=None)
    cc.tl.de(adata, BOTH, contrast={"response": SUMS["response"]}, batch_key="patient", method="one_step")
    values = adata.to_df().set_axis(pd.MultiIndex.from_frame(adata.obs[["time", "arm", "patient"]]))
    changes = (values.loc[7] - values.loc[0]).groupby("arm", observed=True).mean()
    close(rows(adata)["logfoldchanges"], (changes.loc["drug"] - changes.loc["placebo"]).sort_index())
    with refused(adata, "'average' cannot be estimated: .* confounded with 'patient'.*Leave out that contrast"):
        cc.tl.de(adata, BOTH, contrast=SUMS, batch_key="patient")


def test_combinations_are_levels_for_every_other_option():
    adata = trial(times=None)
    cc.tl.de(adata, BOTH, reference="placebo_0", groups=["drug_7"])
    cc.tl.de(adata, BOTH, contrast="drug_7 - placebo_0", key_added="sum")
    close(rows(adata)[NUMBERS], rows(adata, "sum")[NUMBERS])


def test_gene_sets_follow_the_sum():
    adata = trial(counts, n_genes=200)
    adata.X[((adata.obs["arm"] == "drug") & (adata.obs["time"] == 7)).to_numpy(), :20] *= 3
    sets = {"raised": adata.var_names[:20], "other": adata.var_names[50:80]}
    cc.tl.de(adata, BOTH, contrast={"response": SUMS["response"], "early": "drug_3 - drug_0"}, batch_key="batch")
    cc.tl.gene_sets(adata, sets)
    found = cc.get.gene_set_table(adata).query("set == 'raised'")
    assert (found["pvals"] < 1e-4).tolist() == [True, False]
    assert found["contrast"].tolist() == [SUMS["response"], "drug_3 - drug_0"]
    assert cc.pl.gene_set(adata, "raised", group="early")[1].get_title().startswith("early: drug_3 - drug_0")


def test_each_cell_type_gets_the_sums_that_it_can_answer():
    cells = cc.datasets.simulate_cells([[4, 3, 5]], n_cell_types=2, n_cells=300, cell_range=2, n_genes=150)
    cells = cells[~((cells.obs["cell_type"] == "type2") & (cells.obs["group"] == "treated2"))].copy()
    sums = {"both": "(treated + treated2)/2 - control", "first": "treated - control"}
    with pytest.warns(cc.AnalysisWarning, match="'type2': 'both' cannot be tested, since no sample of 'treated2'"):
        cc.tl.pseudobulk_de(cells, "group", contrast=sums, sample_key="sample", cell_type_key="cell_type")
    found = cc.get.de_table(cells)
    made = found[["cell_type", "group"]].drop_duplicates().to_numpy().tolist()
    assert made == [["type1", "both"], ["type1", "first"], ["type2", "first"]]
    assert found.columns[-1] == "contrast"
    bulk = cc.pp.pseudobulk(cells[cells.obs["cell_type"] == "type1"], "sample")
    cc.tl.de(bulk, "group", contrast=sums)
    close(rows(cells, "pseudobulk_de", cell_type="type1", group="both")[NUMBERS], rows(bulk, group="both")[NUMBERS])
    with refused(cells, "^Unknown level in the contrast 'treatd - control'"):
        cc.tl.pseudobulk_de(cells, "group", contrast="treatd - control", sample_key="sample", cell_type_key="cell_type")


def test_the_cell_type_may_be_one_of_the_combined_columns():
    cells = cc.datasets.simulate_cells([[4, 5]], n_cell_types=2, n_cells=300, cell_range=2, n_genes=150)
    options = {"sample_key": "sample", "cell_type_key": "cell_type"}
    text = "(type2_treated - type2_control) - (type1_treated - type1_control)"
    cc.tl.pseudobulk_de(cells, ["cell_type", "group"], contrast=text, **options)
    cc.tl.pseudobulk_de(cells, "group", interaction="cell_type", key_added="other", **options)
    close(rows(cells, "pseudobulk_de")[NUMBERS], rows(cells, "other", within="type2 - type1")[NUMBERS], 1e-4)


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_the_name_and_the_sum_are_wherever_the_comparison_is(tmp_path, kind):
    adata = trial(times=None)
    cc.tl.de(adata, BOTH, contrast=SUMS, batch_key="batch")
    saved = round_trip(adata, tmp_path, kind)
    assert_same(cc.get.de_table(saved).astype(str), cc.get.de_table(adata).astype(str))
    assert "of arm × time were tested: late = drug_7 - drug_3; average = (drug_3" in cc.report.methods(saved)
    assert cc.pl.volcano(saved, group="late").get_title() == "late: drug_7 - drug_3"
    again = trial(times=None)
    eval(saved.uns["de"]["call"], {"cc": cc, "adata": again})
    assert_same(cc.get.de_table(again), cc.get.de_table(adata))


def test_the_report_and_the_workbook(tmp_path):
    adata = trial(times=None)
    cc.tl.de(adata, BOTH, contrast=SUMS)
    cc.tl.diagnose(adata, n_genes=200)
    cc.report.write(adata, tmp_path / "a.html")
    cc.report.write(adata, tmp_path / "a.xlsx")
    book, page = openpyxl.load_workbook(tmp_path / "a.xlsx"), (tmp_path / "a.html").read_text(encoding="utf-8")
    assert book.sheetnames[2:5] == list(SUMS)
    for name, text in SUMS.items():
        assert f">{name}: {text}</a>" in page
        assert f"{name}: {text}" in [row[0] for row in book["Overview"].values]
        assert list(book[name].values)[1][-1] == text


def test_new_samples_are_adjusted_by_their_combinations():
    adata = trial(times=None)
    cc.tl.de(adata, BOTH, contrast=SUMS, batch_key="batch")
    new = ad.AnnData(adata.X, obs=adata.obs, var=adata.var)[adata.obs["batch"] == "b2"].copy()
    new.obs["batch"], new.X = "new", new.X + 3
    cc.pp.apply_correction(new, adata, key="de")
    assert not len(new.uns["de"]["params"]["imputed"])
    close(new.layers["de"].mean(), adata[new.obs_names].layers["de_adjusted"].mean(), atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrast": {"x": "drug_7 - drg_0"}}, "Unknown level in the contrast 'x: drug_7 - drg_0': 'drg_0'. Choose"),
        ({"contrast": {"x": "drug_7 + drug_3 - drug_0"}}, "weights of the contrast 'x: .* add up to 1"),
        ({"contrast": {"x": "drug_3 - placebo_3"}}, "cannot be estimated: no sample has arm 'placebo' and time '3'"),
        ({"contrast": {"x": "drug_7 - drug_0", "y": 1}}, "not for 'y'"),
        ({"contrast": {"x": "drug_7 - drug_0", "x ": "drug_3 - drug_0"}}, "a name of its own"),
        ({"groupby": None}, "is a sum of levels, so it needs `groupby`"),
        ({"reference": "drug_0"}, "say all that is compared"),
        ({"covariates": "~ age + arm"}, "'arm' is in the model already"),
        ({"groupby": ["arm", "tim"]}, "Unknown obs column 'tim'"),
        ({"groupby": ["left", "right"]}, "would all be called 'a_b_c'"),
        ({"contrast": None, "spline": 2}, "runs along one column"),
        ({"contrast": None, "pairwise": [("drug_7", "drug_0")]}, "True or False.*`contrast="),
        (
            {"contrast": None, "groupby": "time", "reference": 0, "interaction": "arm"},
            r"no samples \('arm placebo, time 3'\).*`groupby=\['arm', 'time'\]`.*`contrast`",
        ),
        ({"groupby": None, "covariates": "~ 0 + arm", "contrast": [-1, 1]}, "always has an intercept.*'B - A'"),
    ],
)
def test_refusals(options, message):
    adata = trial(times=None)
    adata.obs["left"], adata.obs["right"] = np.resize(["a", "a_b"], 42), np.resize(["b_c", "c"], 42)
    with refused(adata, message):
        cc.tl.de(adata, **{"groupby": BOTH, "contrast": SUMS, **options})


@pytest.mark.parametrize("options", [{}, {"batch_key": "batch"}, {"subject_key": "batch"}], ids=str)
def test_a_group_without_reads_leaves_the_effect_the_value_of_the_sum(options):
    rng, codes = np.random.default_rng(0), np.repeat(range(4), [3, 4, 3, 5])
    values = rng.poisson(np.geomspace(20, 2000, 300) * rng.lognormal(0, 0.15, (15, 300)))
    values[:, :3] = np.array([[20, 0, 20_000, 20], [0, 0, 500, 0], [900, 0, 0, 40]]).T[codes]
    obs = pd.DataFrame({"group": np.array(list("ABCD"))[codes], "batch": np.resize(list("xyz"), 15)}).rename(index=str)
    sums = {"b": "B - A", "c": "C - A", "d": "D - A", "mean": "(B + C)/2 - A", "double": "(D - C) - (B - A)"}
    adata = ad.AnnData(values, obs=obs)
    cc.tl.de(adata, "group", contrast=sums, min_count=1, **options)
    found = cc.get.de_table(adata, genes=["0", "1", "2"]).pivot(index="names", columns="group")
    effects = found["logfoldchanges"]
    # Two groups of zeros differ by 0, and by their depths under the half counts.
    close(effects["mean"], (effects["b"] + effects["c"]) / 2, atol=0.3)
    close(effects["double"], effects["d"] - effects["c"] - effects["b"], atol=0.5)
    assert effects["mean"]["0"] > 1
    assert effects["b"]["1"] == 0
    assert found["ci_low"]["mean"].tolist() == [-np.inf] * 3
