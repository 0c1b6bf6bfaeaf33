"""``--contrast``, typed and from files, gives what ``tl.de`` does."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc
from combatcor.cli import main

from helpers import close, counts, study

RUN = ["run", "study.h5ad", "--batch", "batch", "--no-report", "--no-h5ad", "--out", "out"]
SUMS = {"first": "KO-1 - wild type", "both, on average": "(KO-1 + 5 mg/kg)/2 - wild type"}
TABLE = pd.DataFrame({"name": list(SUMS), "contrast": list(SUMS.values())})
NF_CORE = "id,variable,reference,target,blocking\nfirst,group,wild type,KO-1,batch\nsecond,group,wild type,5 mg/kg,\n"


@pytest.fixture
def adata(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = study()
    adata.obs["group"] = adata.obs.pop("dose").map({"d7": "wild type", "d14": "KO-1", "d21": "5 mg/kg"})
    adata.write_h5ad("study.h5ad")
    return adata


def check(adata, groupby, sums, **options):
    cc.tl.de(adata, groupby, contrast=sums, batch_key="batch", **options)
    found, expected = pd.read_csv("out/results.tsv", sep="\t"), cc.get.de_table(adata)
    assert found[["group", "names", "contrast"]].equals(expected[["group", "names", "contrast"]].astype(str))
    close(found[["logfoldchanges", "pvals"]], expected[["logfoldchanges", "pvals"]])


def test_typed_sums(adata, capsys):
    first, second = (f"{name}: {text}" for name, text in SUMS.items())
    assert main([*RUN, "--groupby", "group", "--contrast", first, "--contrast", second, "5 mg/kg - KO-1"]) == 0
    check(adata, "group", SUMS | {"5 mg/kg - KO-1": "5 mg/kg - KO-1"})
    assert f"{second}: 0 of 40 genes at 5% FDR, by calibrated. Samples: 32 against 16." in capsys.readouterr().out


@pytest.mark.parametrize(
    "content",
    [
        TABLE.to_csv(index=False).encode(),
        TABLE.to_csv(quoting=1).encode(),
        TABLE.to_csv(index=False, sep=";", lineterminator="\r\n").encode("utf-8-sig"),
        TABLE.rename(columns=str.title).iloc[:, ::-1].to_csv(index=False, sep="\t").encode("utf-16"),
        ("My contrasts,\n,\n" + TABLE.to_csv(index=False) + "# more to come\n,\n").encode(),
        "".join(f"# a note\n{name}: {text}\n\n" for name, text in SUMS.items()).encode(),
        "".join(f"{name} = {text}\n" for name, text in SUMS.items()).encode(),
        None,
    ],
    ids=range(8),
)
def test_a_file_as_people_save_it(adata, tmp_path, content):
    if content is None:
        TABLE.to_excel(path := tmp_path / "contrasts.xlsx", index=False)
    else:
        (path := tmp_path / "contrasts.txt").write_bytes(content)
    assert main([*RUN, "--groupby", "group", "--contrast", str(path)]) == 0
    check(adata, "group", SUMS)


def test_nf_cores_file_names_the_column(adata, tmp_path):
    (tmp_path / "c.csv").write_text(NF_CORE, encoding="utf-8")
    assert main([*RUN, "--contrast", "c.csv"]) == 0
    check(adata, "group", {"first": "`KO-1` - `wild type`", "second": "`5 mg/kg` - `wild type`"})


def test_combined_columns_size_factors_and_annotation_reach_every_file(adata, tmp_path):
    adata = counts()
    adata = adata[(adata.obs["dose"] != "d7") | (adata.obs["status"] == "control")].copy()
    adata.obs["spikes"] = adata.X.sum(axis=1) * np.resize([0.98, 1.02], adata.n_obs)
    adata.write_h5ad("study.h5ad")
    adata.var.assign(symbol=adata.var_names.str.upper()).to_csv("genes.csv")
    sums = {"x": "(treated_d21 - control_d21) - (treated_d14 - control_d14)"}
    more = "--groupby status --groupby dose --size-factors spikes --annotation genes.csv --adjusted-counts"
    assert main([*(word for word in RUN if word != "--no-h5ad"), *more.split(), "--contrast", f"x: {sums['x']}"]) == 0
    check(adata, ["status", "dose"], sums, size_factors="spikes")
    table = cc.get.de_table(ad.read_h5ad("out/adjusted.h5ad"))
    assert table["symbol"].tolist() == table["names"].str.upper().tolist()


@pytest.mark.parametrize(
    ("words", "content", "message"),
    [
        (["--contrast", "x: KO-1 - wild type"], "", "NAME=WEIGHT"),
        (["--groupby", "group", "--contrast", "x:KO-1 - wild type"], "", "with a space after the colon"),
        (["--groupby", "group", "--contrast", "x: KO-1 - wild type", "x: wild type - KO-1"], "", "called 'x'"),
        (["--groupby", "group", "--contrast", "gone.csv"], "", "There is no file 'gone.csv'"),
        (["--contrast", "c.csv"], "name,contrast\nx,KO-1 - wild type\n", "needs --groupby"),
        (["--contrast", "c.csv"], "a,b\n1,2\n", "is no file of contrasts"),
        (["--contrast", "c.csv"], "name,contrast\n", "but no contrasts"),
        (["--contrast", "c.csv"], "name,contrast\nx,\n", "Line 2 of c.csv has no 'contrast'"),
        (["--contrast", "c.csv"], "name,contrast\nx,0,5*A - B\n", "Line 2 of c.csv has more cells"),
        (["--contrast", "c.csv"], NF_CORE.replace("batch", "batch;age"), "blocks on 'age', which the model lacks"),
        (["--contrast", "c.csv"], NF_CORE + "third,status,control,treated,\n", "one run tests one variable"),
        (["--contrast", "c.csv", "--groupby", "status"], NF_CORE, "contrasts of 'group', and not of 'status'"),
        (["--contrast", "c.csv"], NF_CORE.replace("blocking", "exclude_samples_col"), "Use --mask-obs"),
    ],
)
def test_refusals(adata, tmp_path, capsys, words, content, message):
    (tmp_path / "c.csv").write_text(content, encoding="utf-8")
    assert main([*RUN, *words]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
