"""One call from values to a table."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import combatcor as cc

import textbook
from helpers import assert_same, by_gene, close, corrected, counts, from_files, refused, round_trip, run, study, table

LIMMA = {"method": "one_step", "moderate": True}
CASES = {
    "pairwise": {"groupby": "group", "pairwise": True, "batch_key": "batch"},
    "interaction": {"groupby": "pair", "interaction": "sex", "batch_key": "batch"},
    "two_batches": {"groupby": "pair", "batch_key": ["batch", "lane"]},
    "no_main_effect": {"groupby": "pair", "covariates": "~ pair + lane:age"},
}


def de(adata, groupby="status", **options):
    cc.tl.de(adata, groupby, **options)
    return cc.get.de_table(adata, "de")


def sorted_numbers(found):
    keys = [name for name in ("group", "reference", "within", "names") if name in found]
    return found.astype(dict.fromkeys(keys, str)).sort_values(keys).select_dtypes("number")


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    ("values", "file", "tolerance"), [("log", "limma_complete", 1e-8), ("counts", "counts_ordinary", 1e-6)]
)
@pytest.mark.filterwarnings("ignore:.*(the model lacks it|equal variances|zero throughout|median library size)")
def test_agrees_with_limma(case, values, file, tolerance):
    adata = from_files(f"r/{file}.csv")
    adata.obs = adata.obs.assign(
        sex=np.resize(["F", "M"], 18), pair=np.where(adata.obs["group"] == "c", "late", "early")
    )
    found = de(adata, **CASES[case], **LIMMA)
    assert adata.uns["de"]["params"]["values"] == values
    within = found["within"].astype(str) if "within" in found else ""
    found["comparison"] = found["group"].astype(str) + "|" + found["reference"].astype(str) + "|" + within
    expected = table("r/de_expected.csv", index_col=None).query("values == @values and case == @case")
    both = expected.merge(found, on=["comparison", "names"], validate="1:1")
    assert len(both) == len(expected) == len(found)
    pairs = {"logFC": "logfoldchanges", "t": "scores", "P.Value": "pvals", "adj.P.Val": "pvals_adj", "CI.L": "ci_low"}
    close(both[list(pairs.values())], both[list(pairs)], tolerance, atol=1e-10)


@pytest.mark.parametrize("method", ["calibrated", "one_step", "combat_cor", "naive", "nygaard"])
def test_gives_what_the_single_steps_give(method):
    adata = study()
    function = cc.pp.remove_batch_effect if method in ("nygaard", "calibrated", "one_step") else cc.pp.combat_cor
    steps = corrected(study(), ["status", "age"], function)
    expected = run(steps, method=method)
    de(adata, batch_key="batch", covariates="age", method=method)
    close(by_gene(adata, "de")[expected.columns[1:]], expected.iloc[:, 1:])
    close(adata.layers["de_adjusted"], steps.layers["combat_cor"])


def test_only_its_own_slots_are_written():
    adata = counts()
    adata.X[:, :5] = np.random.default_rng(0).poisson(0.2, (adata.n_obs, 5))
    adata.obsp["de"] = np.eye(48)
    before = adata.copy()
    found = de(adata, batch_key="batch")
    assert set(found["names"]) == set(adata.var_names[5:])
    assert list(found)[-8:-5] == ["means", "reference", "logfoldchanges_shrunk"]
    adjusted = pd.DataFrame(adata.layers.pop("de_adjusted"), adata.obs_names)
    assert np.isfinite(adjusted.to_numpy()).all()
    refit = textbook.dummies(adata.obs["batch"], False), adata.obs["status"] == "treated"
    batch_means = np.linalg.lstsq(np.column_stack(refit), adjusted)[0][:3]
    close(batch_means, np.tile(batch_means[0], (3, 1)))
    del adata.uns["de"]
    assert_same(adata, before)


def test_every_batch_variable_is_categorical_and_is_removed():
    adata = study()
    adata.obs["day"] = np.resize([1, 2, 7, 30], 48)
    found = de(adata, batch_key=["batch", "day"], **LIMMA)
    adata.obs["day"] = adata.obs["day"].astype("category")
    steps = corrected(adata.copy(), function=cc.pp.remove_batch_effect, batch_key=["batch", "day"])
    close(adata.layers["de_adjusted"], steps.layers["combat_cor"])
    close(found["pvals"], de(adata, covariates=["batch", "day"], **LIMMA)["pvals"])
    close(found["pvals"], de(adata, batch_key=["batch", "day"], covariates="~ batch + C(day)", **LIMMA)["pvals"])


def test_joint_tests_and_slopes_within_levels():
    adata = study()
    adata.obs["sex"] = np.resize(["F", "F", "M", "M"], 48)
    dose, male = textbook.dummies(adata.obs["dose"]), (adata.obs[["sex"]] == "M").to_numpy()
    for groupby, columns, joint in (("dose", dose, True), ("age", adata.obs[["age"]].to_numpy(), False)):
        found, q = de(adata, groupby, interaction="sex", joint=joint, method="one_step"), columns.shape[1]
        design, eye = np.column_stack([columns * ~male, columns * male, male, ~male]), np.eye(2 * q + 2)
        for within, contrast in {"F": eye[:q], "M": eye[q : 2 * q], "M - F": eye[q : 2 * q] - eye[:q]}.items():
            expected = textbook.gls(adata.X, design, np.eye(48), contrast)[["scores", "pvals"]]
            close(found[found["within"] == within].set_index("names").loc[adata.var_names, list(expected)], expected)


def test_a_contrast_is_the_comparison_that_it_spells():
    adata = study()
    pair = de(adata, "dose", reference="d14", groups="d21", batch_key="batch")
    weights = {"dose[T.d21]": 1, "dose[T.d14]": -1}
    close(de(adata, None, contrast=weights, covariates="dose", batch_key="batch")["pvals"], pair["pvals"])
    rows = [{"dose[T.d21]": 1}, weights]
    close(
        de(adata, None, contrast=rows, covariates="dose", joint=True)["pvals"], de(adata, "dose", joint=True)["pvals"]
    )


@pytest.mark.parametrize("make", [study, counts])
@pytest.mark.parametrize("options", [{}, {"pairwise": True}, {"interaction": "status"}, {"joint": True}])
def test_the_order_of_samples_genes_and_terms_does_not_matter(make, options):
    adata, rng = make(300), np.random.default_rng(1)
    first = de(adata, "dose", batch_key="batch", covariates="~ age + weight + status", **options)
    shuffled = adata[rng.permutation(48), rng.permutation(300)].copy()
    second = de(shuffled, "dose", batch_key="batch", covariates="~ status + weight + dose + age", **options)
    close(sorted_numbers(second), sorted_numbers(first), 1e-7)


@pytest.mark.parametrize("make", [study, counts])
@pytest.mark.parametrize("form", ["csr", "csc", "dask", "coo chunks", "backed", "zarr"])
def test_storage_does_not_matter(make, form, tmp_path):
    adata, plain = make(), make()
    if form in ("backed", "zarr"):
        adata.write_h5ad(tmp_path / "a.h5ad") if form == "backed" else adata.write_zarr(tmp_path / "a.zarr")
        adata = (
            ad.read_h5ad(tmp_path / "a.h5ad", "r")
            if form == "backed"
            else ad.experimental.read_lazy(tmp_path / "a.zarr")
        )
    elif form in ("csr", "csc"):
        adata.X = sparse.csr_matrix(adata.X).asformat(form)
    else:
        lazy = da.from_array(adata.X, chunks=(20, 15))
        adata.X = lazy if form == "dask" else lazy.map_blocks(sparse.coo_matrix, meta=sparse.csr_matrix((0, 0)))
    options = {"batch_key": "batch", "mask_obs": np.arange(48) % 9 > 0}
    close(sorted_numbers(de(adata, **options)), sorted_numbers(de(plain, **options)))
    close(adata.layers["de_adjusted"], plain.layers["de_adjusted"])


def test_mask_obs_is_a_subset():
    adata = counts()
    adata.obs["keep"] = adata.obs["dose"] != "d14"
    adata.obs.loc[~adata.obs["keep"], "age"] = np.nan
    part = adata[adata.obs["keep"]].copy()
    options = {"batch_key": "batch", "covariates": "age"}
    pd.testing.assert_frame_equal(de(adata, mask_obs="keep", **options), de(part, **options))
    close(adata.layers["de_adjusted"][adata.obs["keep"]], part.layers["de_adjusted"])
    assert np.isnan(adata.layers["de_adjusted"][~adata.obs["keep"]]).all()


def test_counts_in_raw_with_symbols():
    whole = counts()
    whole.var["gene_name"] = [None, *(f"S{i}" for i in range(1, whole.n_vars))]
    whole.var["other"] = whole.var_names.str.upper()
    adata = whole.copy()
    adata.raw = adata.copy()
    adata = adata[:, [9, 3, 5]].copy()
    adata.X = np.log1p(adata.X)
    found = de(adata, batch_key="batch", use_raw=True)
    pd.testing.assert_frame_equal(found, de(whole, batch_key="batch"))
    close(adata.layers["de_adjusted"], whole.layers["de_adjusted"][:, [9, 3, 5]])
    assert found.set_index("names")["symbol"][["g0", "g7"]].tolist() == ["g0", "S7"]
    assert de(whole, gene_symbols="other").eval("symbol == names.str.upper()", engine="python").all()


def test_a_level_alone_in_its_batch():
    adata = study()
    adata.obs.loc[adata.obs["batch"] == "b3", "status"] = "third"
    with refused(adata, "'third' is confounded with 'batch'.*mask_obs.*groups"):
        de(adata, batch_key="batch")
    found = de(adata, batch_key="batch", groups="treated", method="one_step").set_index("names")
    design = np.column_stack([adata.obs["status"] == "treated", textbook.dummies(adata.obs["batch"], False)])
    close(found.loc[adata.var_names, "pvals"], textbook.gls(adata.X, design, np.eye(48), np.eye(4)[0])["pvals"])


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("method", ["one_step", "calibrated"])
def test_many_donors_as_a_covariate(nested, method):
    rng, index = np.random.default_rng(0), np.arange(60)
    obs = pd.DataFrame({"status": np.resize(["a", "b"], 60), "donor": (index // 2).astype(str)}, index.astype(str))
    obs["batch"] = (index // 20 if nested else rng.integers(3, size=60)).astype(str)
    adata = ad.AnnData(rng.normal(8, 1, (60, 12)), obs=obs, layers={"w": rng.uniform(0.5, 2, (60, 12))})
    adata.X[3, 0] = np.nan
    found = de(adata, batch_key="batch", covariates="donor", weights="w", method=method, moderate=False, equal_var=True)
    factors = adata.uns["de"]["params"].get("batch_factors", {"factors": np.ones(3)})["factors"][
        obs["batch"].astype(int)
    ]
    design = np.column_stack(
        [obs["status"] == "b", textbook.dummies(obs["donor"], False), textbook.dummies(obs["batch"])]
    )
    design = design[:, :31] if nested else design
    for gene in (0, 5):
        sigma = np.diag(factors / adata.layers["w"][:, gene])
        expected = textbook.gls(adata.X[:, [gene]], design, sigma, np.eye(design.shape[1])[0])
        close(found.set_index("names").loc[[str(gene)], list(expected)], expected)
    if not nested:
        refit = np.linalg.lstsq(design, adata.layers["de_adjusted"][:, 1:])[0]
        close(refit[-2:], np.zeros((2, 11)))


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_a_saved_result_is_whole_and_scanpy_reads_it(kind, tmp_path):
    adata = counts()
    found = de(adata, "dose", pairwise=True, interaction="status", batch_key="batch")
    loaded = round_trip(adata, tmp_path, kind, on_disk=True)
    pd.testing.assert_frame_equal(cc.get.de_table(loaded), found, check_dtype=False, check_categorical=False)
    assert cc.report.methods(loaded) == cc.report.methods(adata)
    theirs = sc.get.rank_genes_groups_df(loaded, "d21 vs d14 | treated - control", key="de")
    ours = found.query("group == 'd21' and reference == 'd14' and within == 'treated - control'")
    assert theirs.set_index("names")["pvals"].to_dict() == ours.set_index("names")["pvals"].to_dict()


def test_warnings_are_given_and_kept():
    adata = study()
    adata.X[:, 0] = 1
    with pytest.warns(cc.AnalysisWarning, match="1 of 40 genes were not tested") as caught:
        de(adata)
    assert adata.uns["de"]["warnings"] == [str(caught[0].message)]
    assert caught[0].filename == __file__
    assert adata.uns["de"]["call"] == "cc.tl.de(adata, 'status')"


def test_adjusted_values_are_not_tested_in_silence():
    adata = counts()
    de(adata, batch_key="batch")
    cc.pp.combat_seq(adata, "batch", covariates="status")
    with refused(adata, "pp.combat_seq.*raw counts.*batch_key"):
        de(adata, layer="combat_seq")
    adata.X = adata.layers["de_adjusted"].copy()
    for layer in (None, "de_adjusted"):
        with pytest.warns(cc.AnalysisWarning, match="already adjusted"):
            de(adata, layer=layer, key_added="again")


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"groupby": None}, "either `groupby` or `contrast`"),
        ({"method": "limma"}, "Choose from"),
        ({"method": "combat_cor"}, "needs `batch_key`"),
        ({"method": "combat_cor", "batch_key": ["batch", "dose"]}, "one batch variable"),
        ({"method": "one_step", "subject_key": "dose"}, "would ignore the subjects"),
        ({"method": "one_step", "equal_var": False}, "as published"),
        ({"method": "pb_t", "joint": True}, "no joint test"),
        ({"moderate": "no"}, "True, False or None"),
        ({"pairwise": True, "joint": True}, "Choose one"),
        ({"interaction": "status"}, "another column"),
        ({"batch_key": "status"}, "confounded"),
        ({"use_raw": True}, "no .raw"),
        ({"mask_obs": "age"}, "True or False"),
        ({"gene_symbols": "symbol"}, "gene_symbols"),
        ({"values": "fpkm"}, "from 'tpm'"),
        ({"min_count": -1}, "`min_count`"),
    ],
)
def test_bad_requests(options, match):
    adata = study()
    with refused(adata, match):
        de(adata, **options)
