"""What a sheet or a table may hold that the model cannot take as it is."""

import shlex

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc
from combatcor._store.studies import read_studies
from combatcor.cli import main
from combatcor.cli._outputs import write_matrix, write_table

from helpers import close, counts, study

RUN = "run x.csv --samples s.csv --groupby status --out out --force"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(adata, options=""):
        adata.to_df().T.to_csv("x.csv")
        adata.obs.to_csv("s.csv")
        status = main(shlex.split(f"{RUN} {options}"))
        return status, capsys.readouterr().err

    return run


def pvalues():
    return pd.read_csv("out/results.tsv", sep="\t")["pvals"]


@pytest.mark.parametrize(
    ("written", "cell"),
    [("{:.0f} years".format, "years"), (lambda age: "50+" if age > 50 else f"{age:.0f}", r"50\+")],
    ids=["unit", "bound"],
)
def test_a_measurement_written_as_text(run, written, cell):
    adata = study()
    adata.obs["age"] = adata.obs["age"].map(written)
    with pytest.raises(ValueError, match=rf"'age'.*'s\d\d: .*{cell}"):
        cc.tl.de(adata, "status", covariates="age")
    status, error = run(adata, "--covariates age --no-report")
    assert status != 0
    assert run(adata, "--no-report " + error.split("say so with ")[1].rstrip(".\n"))[0] == 0
    assert run(adata, "--no-report")[0] == 0


def test_masking_the_text_leaves_no_factor_of_ages(run):
    adata = study()
    adata.obs["age"] = adata.obs["age"].map(lambda age: "50+" if age > 50 else f"{age:.0f}")
    assert "seems to be a measurement" in run(adata, "--covariates age --mask-obs age!=50+ --no-report")[1]


def test_replicated_time_points_with_a_unit_are_levels(run):
    adata = study()
    adata.obs["time"] = [f"{hours} h" for hours in range(8)] * 6
    assert run(adata, "--covariates time --no-report")[0] == 0


def test_masks_for_missing_values_and_an_outlier(run):
    adata = study()
    adata.obs["age at visit"] = adata.obs["age"].mask(adata.obs_names.isin(["s03", "s07"]))
    status, error = run(adata, "--covariates 'age at visit' --no-report")
    assert status != 0
    assert "--mask-obs 'age at visit!=NA'" in error
    options = "--covariates 'age at visit' --mask-obs 'age at visit!=NA' --mask-obs sample!=s10 --no-report"
    assert run(adata, options)[0] == 0
    kept = adata[~adata.obs_names.isin(["s03", "s07", "s10"])].copy()
    cc.tl.de(kept, "status", covariates="age")
    close(pvalues(), cc.get.de_table(kept)["pvals"])


@pytest.mark.parametrize("formula", ["~ (1|dose)", "~ age + (1 + age | dose)"])
def test_a_random_term_points_to_subject(run, formula):
    assert "--subject dose" in run(study(), f"--covariates '{formula}'")[1]


def test_an_empty_count_is_named(run):
    adata = counts()
    adata.X[5, 7] = np.nan
    assert "the sample 's05' has no value for 'g7'" in run(adata)[1]


def test_repeated_names_never_stop_a_run(run):
    adata = counts()
    adata.X[:, 3] = 0
    assert run(adata, "--no-report")[0] == 0
    expected = pvalues()
    adata.var_names = ["Endogenous"] * adata.n_vars
    assert run(adata)[0] == 0
    close(pvalues(), expected)
    saved = ad.read_h5ad("out/adjusted.h5ad")
    assert read_studies(saved, "de")[0].columns.tolist() == list(range(59))


def test_the_table_keeps_every_digit_and_awkward_labels(tmp_path):
    labels = ['5" end', "two\twords", "two\nlines", "plain"]
    table = pd.DataFrame({"names": labels, "group": pd.Categorical(labels), "pvals": [1 / 3, 1e-300, None, 1.0]})
    write_table(table, tmp_path / "table.tsv")
    read = pd.read_table(tmp_path / "table.tsv", dtype={"group": "category"}, float_precision="round_trip")
    pd.testing.assert_frame_equal(read, table, check_exact=True)
    assert "\tNA\n" in (tmp_path / "table.tsv").read_text()


def test_the_adjusted_table_quotes_awkward_names(tmp_path):
    names = ["G1\r", "two\tlines\n", '5" end', "nan"]
    values = pd.DataFrame([[0.5, np.nan, 2, -1e-20]] * 4, names, names)
    write_matrix(ad.AnnData(values, layers={"adjusted": values.to_numpy()}), "adjusted", tmp_path / "table.tsv")
    read = pd.read_table(tmp_path / "table.tsv", index_col=0, keep_default_na=False, na_values="NA")
    assert list(read.index) == list(read.columns) == names
    np.testing.assert_array_equal(read, values.T)


@pytest.mark.parametrize("pattern", ["{}A", "{}b", "{}_left", "{} ctrl"])
def test_labels_that_begin_with_a_number_run_with_a_warning(pattern):
    adata, donors = study(), np.r_[np.arange(44) // 2, 22, 23, 24, 25]
    adata.obs["donor"], adata.obs["plain"] = [pattern.format(k) for k in donors], [f"d{k}" for k in donors]
    with pytest.warns(cc.AnalysisWarning, match="'donor'. may be a measurement.*If they are labels"):
        cc.tl.de(adata, "status", covariates="donor")
    close(
        cc.get.de_table(adata)["pvals"],
        cc.get.de_table(cc.tl.de(adata, "status", covariates="plain", copy=True))["pvals"],
    )
