import re
import subprocess
import sys

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc
from combatcor.cli import _commands, main

from helpers import close, corrected, counts, study

FILES = ["adjusted.h5ad", "report.html", "results.tsv"]
BULK = "run x.csv --samples s.csv --batch batch --groupby status --out out"


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def changed(options):
    """Give the usual command, with these options in place of its own."""
    words = BULK.split()
    for flag in {word for word in options if word.startswith("--")} & set(words):
        del words[words.index(flag) : words.index(flag) + 2]
    return [*words, *options]


def save(adata):
    adata.to_df().T.to_csv("x.csv")
    adata.obs.to_csv("s.csv")
    return adata


def check_results(adata, key="gls_de"):
    found, expected = pd.read_csv("out/results.tsv", sep="\t", dtype={"group": str}), cc.get.de_table(adata, key)
    assert list(found)[: expected.shape[1]] == list(expected)
    assert found["names"].tolist() == expected["names"].tolist()
    close(found[list(expected.select_dtypes("number"))], expected.select_dtypes("number"))
    close(cc.get.de_table(ad.read_h5ad("out/adjusted.h5ad"), key)["pvals"], expected["pvals"])


def report(tmp_path):
    return re.sub(r"base64,[^\"]*", "", (tmp_path / "out/report.html").read_text(encoding="utf-8"))


@pytest.mark.parametrize("method", ["combat_cor", "calibrated", "one_step", "nygaard", "naive"])
def test_log_values(method):
    adata = save(study())
    assert (
        main([*BULK.split(), "--method", method, "--covariates", "~ age", "--reference", "treated", "--no-report"]) == 0
    )
    function = cc.pp.remove_batch_effect if method == "nygaard" else cc.pp.combat_cor
    cc.tl.gls_de(
        corrected(adata, ["status", "age"], function, reference={"status": "treated"}), "status", method=method
    )
    check_results(adata)


def test_counts_with_numbered_batches(tmp_path):
    adata = cc.pp.pseudobulk(cc.datasets.simulate_cells(n_cell_types=1, n_genes=100), "sample")
    save(
        ad.AnnData(
            adata.X, pd.DataFrame({"batch": adata.obs["batch"].cat.codes, "status": adata.obs["group"]}), adata.var
        )
    )
    assert main([*BULK.split(), "--counts"]) == 0
    expected = cc.get.de_table(cc.tl.de(adata, "group", batch_key="batch", copy=True))
    close(pd.read_csv("out/results.tsv", sep="\t")["pvals"], expected["pvals"])
    cc.pp.filter_by_expr(adata, "group")
    cc.pp.voom(adata, ["group", "batch"])
    written = ad.read_h5ad("out/adjusted.h5ad")
    for slot, name in (("layers", "voom"), ("layers", "voom_weights"), ("obsm", "voom_library")):
        close(getattr(written, slot)[name], getattr(adata, slot)[name])
    assert "Poisson-lognormal" in report(tmp_path)
    assert "not peer-reviewed" in report(tmp_path)


def test_paired(tmp_path):
    adata = save(cc.datasets.simulate_paired(6, 4, n_genes=50))
    command = "run x.csv --samples s.csv --subject subject --weights weight --groupby group --method pb_t --out out"
    assert main(command.split()) == 0
    cc.tl.pb_test(adata, "group", subject_key="subject", weights="weight")
    check_results(adata, "pb_test")
    assert "Zhang et al. 2019" in report(tmp_path)
    assert "Johnson" not in report(tmp_path)


def test_cells(tmp_path):
    adata = cc.datasets.simulate_cells(n_cell_types=2, n_cells=30, n_genes=100)
    adata.write_h5ad("cells.h5ad")
    command = "run cells.h5ad --sample-key sample --cell-type cell_type --batch batch --groupby group --out out"
    assert main(command.split()) == 0
    cc.tl.pseudobulk_de(adata, "group", sample_key="sample", cell_type_key="cell_type", batch_key="batch")
    check_results(adata, "pseudobulk_de")
    assert ">type2</a>" in report(tmp_path)
    assert "fewer than 10 cells" in report(tmp_path)


def test_the_report_is_whole_and_labels_stay_text(tmp_path, capsys):
    adata = study()
    adata.var_names = ["=1+1", "<script>x</script>", *adata.var_names[2:]]
    adata.obs["status"] = adata.obs["status"].replace({"treated": "t<img src=x>"})
    adata.obs["mg/l"] = 1
    adata.X[:, 1] += 50 * (adata.obs["status"] == "control")
    adata.X[:, 5] = 0
    save(adata)
    assert main(BULK.split()) == 0
    html = report(tmp_path)
    assert "&lt;script&gt;" in html
    assert "<script>x" not in html
    assert "<img" not in html
    for words in (
        "1 of 40 genes were not tested",
        "card verdict",
        "Li et al. 2023. Biostatistics",
        f"combatcor {cc.__version__}",
    ):
        assert words in html
    assert "warning: 1 of 40 genes" in capsys.readouterr().err
    assert "'=1+1" in pd.read_csv("out/results.tsv", sep="\t")["names"].tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--batch btch", "Unknown obs column 'btch'"),
        ("--samples absent.csv", "no file 'absent.csv'"),
        ("--samples .", "directory"),
        ("--reference none", "Unknown level"),
        ("--covariates ~(age", "Cannot read the formula"),
        ("--batch status", "confounded"),
        ("--subject dose --method calibrated", "would ignore the subjects of --subject"),
        ("--cell-type dose", "needs --sample-key"),
        ("--sample-key dose --cell-type batch", "varies within"),
        ("--method naive --weights weight", "knows nothing of --weights"),
        ("--contrast age", "Unknown level in the contrast 'age'"),
        ("--mask-obs dose", "dose!=d7"),
        ("--use-raw", "no .raw"),
        ("--layer raw", "Unknown layer"),
        ("--out x.csv/sub", "must be a folder"),
    ],
)
def test_a_mistake_gives_one_line_and_no_output(change, message, tmp_path, capsys):
    save(study())
    assert main(changed(change.split())) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("combatcor: error: ")
    assert message in line
    assert not (tmp_path / "out").exists()


def test_nothing_is_replaced_without_force_or_by_a_failed_run(tmp_path, monkeypatch):
    def contents():
        return {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}

    def full_disk(adata, path):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    save(study())
    command = [*BULK.split(), "--no-report"]
    assert main(command) == 0
    before = contents()
    assert main([*command, "--method", "naive"]) == 1
    with monkeypatch.context() as patch:
        patch.setattr(_commands, "write_data", full_disk)
        assert main([*command, "--method", "naive", "--force"]) == 1
    assert contents() == before | {"results-2.tsv": contents()["results-2.tsv"]}
    assert main([*command, "--method", "naive", "--force"]) == 0
    assert contents()["results.tsv"] == contents()["results-2.tsv"] != before["results.tsv"]


def imported(*arguments):
    done = subprocess.run([sys.executable, "-X", "importtime", *arguments], capture_output=True, text=True, check=True)
    return done.stdout, {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize(("option", "answer"), [("--help", "demo"), ("--version", cc.__version__)])
def test_help_answers_without_anndata(option, answer):
    printed, modules = imported("-m", "combatcor", option)
    assert answer in printed
    assert "argparse" in modules
    assert not modules & {"anndata", "numpy"}


def test_importing_loads_neither_scanpy_nor_matplotlib():
    modules = imported("-c", "import combatcor as cc; cc.pp, cc.tl, cc.pl, cc.get, cc.io, cc.datasets")[1]
    assert "anndata" in modules
    assert not modules & {"scanpy", "matplotlib", "statsmodels", "formulaic"}


@pytest.mark.parametrize("options", [["--reference", "7"], ["--covariates", "~ C(dose)"]])
def test_numbered_groups(options):
    adata = study()
    adata.obs["dose"] = adata.obs["dose"].str[1:]
    save(adata)
    assert main(changed(["--groupby", "dose", "--no-report", *options])) == 0
    cc.tl.gls_de(corrected(adata, "dose"), "dose")
    check_results(adata)


@pytest.mark.parametrize("options", ["--out elsewhere", "--counts --values log", "--moderate --no-moderate"])
def test_an_option_given_twice_is_an_error(options, capsys):
    with pytest.raises(SystemExit) as stop:
        main([*BULK.split(), *options.split()])
    assert stop.value.code == 2
    assert "is given twice" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rule", "kept"), [("dose!=d7", ["d14", "d21"]), ("dose=d7,d21", ["d7", "d21"]), ("ok", ["d7"])]
)
def test_lists_accumulate_and_samples_can_be_masked(rule, kept):
    adata = study()
    adata.obs = adata.obs.assign(ok=np.where(adata.obs["dose"] == "d7", "TRUE", "FALSE"), day=np.arange(48) // 24)
    save(adata)
    more = f"--batch day --covariates age --covariates weight --mask-obs {rule} --no-report"
    assert main([*BULK.split(), *more.split()]) == 0
    part = adata[adata.obs["dose"].isin(kept)].copy()
    cc.tl.de(part, "status", batch_key=["batch", "day"], covariates=["age", "weight"])
    check_results(part, "de")


def test_samples_can_be_left_out_by_name():
    adata = save(study())[2:].copy()
    assert main([*BULK.split(), "--mask-obs", "sample!=s00,s01", "--no-report"]) == 0
    cc.tl.gls_de(corrected(adata), "status")
    check_results(adata)


def test_adjusted_counts_are_written_and_then_refused(capsys):
    adata = save(counts())
    assert main([*BULK.split(), "--adjusted-counts", "--no-report"]) == 0
    cc.pp.combat_seq(adata, "batch", covariates="status")
    close(pd.read_table("out/adjusted_counts.tsv", index_col=0).T, adata.layers["combat_seq"])
    again = "run out/adjusted.h5ad --layer combat_seq --groupby status --out again"
    assert main(again.split()) == 1
    assert "with --batch batch" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "model"), [("--groupby dose --pairwise", "~ C(dose)"), ("--interaction dose", "~ status * C(dose)")]
)
def test_the_written_corrections_preserve_what_was_tested(flags, model):
    adata = counts()
    adata.obs["dose"] = adata.obs["dose"].str[1:].astype(int)
    save(adata)
    assert main(changed([*flags.split(), "--adjusted-counts", "--no-report"])) == 0
    written = ad.read_h5ad("out/adjusted.h5ad")
    cc.pp.combat_seq(adata, "batch", covariates=model)
    close(written.layers["combat_seq"], adata.layers["combat_seq"], atol=1)
    adata.X = written.layers["voom"]
    close(written.layers["combat_cor"], corrected(adata, model).layers["combat_cor"])


def test_a_level_named_zero_is_no_slope(capsys):
    adata = study()
    adata.obs["dose"] = adata.obs["dose"].map({"d7": "0", "d14": "low dose", "d21": "high dose"})
    save(adata)
    assert main(changed(["--groupby", "dose", "--no-report"])) == 0
    assert "low dose against 0: " in capsys.readouterr().out


def test_the_h5ad_file_can_be_skipped(tmp_path):
    save(counts())
    assert main([*BULK.split(), "--no-h5ad"]) == 0
    assert main(changed(["--out", "whole", "--no-report"])) == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == FILES[1:]
    assert (tmp_path / "out/results.tsv").read_bytes() == (tmp_path / "whole/results.tsv").read_bytes()


def test_apply_adjusts_new_samples():
    adata = save(study())
    assert main([*BULK.split(), "--no-report"]) == 0
    save(adata[:5])
    assert main(["apply", "x.csv", "--samples", "s.csv", "--fitted", "out/adjusted.h5ad", "--out", "new"]) == 0
    close(pd.read_table("new/adjusted.tsv", index_col=0).T, corrected(adata).layers["combat_cor"][:5])


def test_a_typo_gets_a_warning(capsys):
    adata = study()
    adata.obs.loc["s00", "status"] = "treatd"
    save(adata)
    assert main([*BULK.split(), "--no-report"]) == 0
    assert "'treatd' of 'status' have one sample" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:Normalised by TMM")
def test_counts_are_recognised_and_other_unlogged_values_are_asked_about(capsys):
    adata = study()
    adata.X = (2**adata.X).round(2)
    save(adata)
    assert main([*BULK.split(), "--no-report"]) == 1
    assert "Pass --values counts or --values tpm or --values intensity" in capsys.readouterr().err
    adata.X = adata.X.round()
    save(adata)
    assert main([*BULK.split(), "--no-report"]) == 0
    cc.tl.de(adata, "status", batch_key="batch", values="counts")
    check_results(adata, "de")


def test_the_help_and_a_wrong_method_list_the_methods(capsys):
    for arguments, status in ((["run", "--help"], 0), (changed(["--method", "limma"]), 2)):
        with pytest.raises(SystemExit, match=str(status)):
            main(arguments)
        assert {"auto", "calibrated", "mixed", "pb_t", "nygaard"} <= set(
            re.findall(r"\w+", "".join(capsys.readouterr()))
        )


def test_the_program_reads_an_h5ad_with_nullable_strings():
    adata = study()
    adata.obs["note"] = pd.array(adata.obs_names, dtype="string")
    with ad.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad("a.h5ad")
    words = "-m combatcor run a.h5ad --groupby status --no-report --out out"
    command = [sys.executable, *words.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(pd.read_csv("out/results.tsv", sep="\t")) == 40
