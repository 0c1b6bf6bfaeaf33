"""A contrast of coefficients, and a joint test, are described in true words."""

import openpyxl
import pytest

import combatcor as cc
from combatcor.cli import main

from helpers import study


@pytest.mark.parametrize(
    ("weights", "text", "words", "sizes"),
    [
        ({"dose[T.d14]": 1}, "dose[T.d14]", "dose d14 (against d7).", [15, 13]),
        ({"dose[T.d14]": -1, "dose[T.d21]": 1}, "dose[T.d21] - dose[T.d14]", "d21 (against d7) - dose d14", [20, 15]),
        ({"dose[T.d14]": 0.5, "dose[T.d21]": 0.5}, "0.5*dose[T.d14] + 0.5*dose[T.d21]", "0.5 × dose d14", [35, 13]),
        ({"age": 10}, "10*age", "were tested: 10 × age.", [48, 0]),
    ],
)
def test_the_table_and_the_paragraph_say_what_was_compared(weights, text, words, sizes):
    adata = study()
    adata.obs["dose"] = ["d7"] * 13 + ["d14"] * 15 + ["d21"] * 20
    cc.tl.de(adata, covariates=["dose", "age"], contrast=weights, log_base=2, min_lfc=0.1)
    first = cc.get.de_table(adata).iloc[0]
    assert first[["contrast", "n_group", "n_reference"]].tolist() == [text, *sizes]
    assert words in cc.report.methods(adata)
    ax = cc.pl.volcano(adata)
    assert " ".join(ax.get_title().split()) == f"The contrast {text}"
    assert "per unit" not in cc.report.methods(adata) + ax.get_xlabel()


def test_a_joint_test_has_no_sides(tmp_path, capsys):
    study().write_h5ad(tmp_path / "a.h5ad")
    assert main(f"run {tmp_path}/a.h5ad --groupby dose --joint --no-report --out {tmp_path}/out".split()) == 0
    assert "Samples: 48." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "tabs", "positive"),
    [
        ({"groupby": "long"}, ["IFN 6h", "IL2 6h"], "higher in the group than in the reference"),
        ({"groupby": "long", "pairwise": True}, ["IFN 6h vs untreated", "IL2 6h vs untreated"], "higher in the group"),
        ({"groupby": "dose", "contrast": {"top": "d21 - d7"}}, ["top = d21 - d7"], "that the contrast's sum is above"),
        ({"groupby": "age"}, ["Slope of age"], "higher with more age"),
    ],
)
def test_tabs_name_what_was_tested(tmp_path, options, tabs, positive):
    adata = study()
    names = [f"CD4+ T central memory, {name}" for name in ("untreated", "IFN 6h", "IL2 6h")]
    adata.obs["long"] = adata.obs["dose"].astype("category").cat.reorder_categories(["d7", "d14", "d21"])
    adata.obs["long"] = adata.obs["long"].cat.rename_categories(names)
    cc.tl.de(adata, **options)
    cc.tl.diagnose(adata, n_genes=200)
    cc.report.write(adata, tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert book.sheetnames[2 : 2 + len(tabs)] == tabs
    assert f"Positive means {positive}" in dict(book["Methods"].values)["Column: logfoldchanges"]


def test_groups_from_a_generator_are_in_the_call():
    adata = study()
    cc.tl.de(adata, "dose", groups=(level for level in ["d21"]))
    assert adata.uns["de"]["call"] == "cc.tl.de(adata, 'dose', groups=['d21'])"
