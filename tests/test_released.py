"""Programs written against earlier releases keep working, with the numbers of the published methods."""

import json
import subprocess
import sys

import anndata as ad
import pandas as pd
import pytest

import combatcor as cc
from combatcor.cli import _arguments

from helpers import DATA, close, ignoring


@pytest.mark.slow
@pytest.mark.parametrize("prefix", ["", "uneven_", "second_", "third_"])
def test_a_released_program_runs_unchanged(prefix, tmp_path):
    subprocess.run([sys.executable, DATA / f"released/{prefix}program.py", "found.json"], cwd=tmp_path, check=True)
    found, expected = (
        json.loads(path.read_text()) for path in (tmp_path / "found.json", DATA / f"released/{prefix}expected.json")
    )
    for label, values in expected["numbers"].items():
        close(found["numbers"][label], values)
    for label, names in expected["names"].items():
        assert not set(names) - set(found["names"][label]), label
        if "pvals" in names[:5]:  # a table's old columns come first
            assert found["names"][label][: len(names)] == names


def test_the_file_of_the_second_release_opens_whole(tmp_path):
    adata = ad.read_h5ad(DATA / "released/second_stored.h5ad")
    stored = adata.uns["de"]["table"].reset_index(drop=True)
    pd.testing.assert_frame_equal(cc.get.de_table(adata, "de")[stored.columns], stored)
    assert cc.get.diagnosis(adata).design.to_numpy().tolist() == [[2, 3, 2], [7, 3, 5], [4, 2, 4]]
    cc.report.write(adata, tmp_path / "report.html")
    assert "the interaction of group and sex" in (tmp_path / "report.html").read_text(encoding="utf-8")
    for key, layer in (("de", "de_adjusted"), ("combat_cor", "combat_cor")):
        applied = cc.pp.apply_correction(ad.AnnData(adata.X, adata.obs, adata.var[[]]), adata, key=key, copy=True)
        close(applied.layers[key], adata.layers[layer])
    fresh = ad.AnnData(adata.X, adata.obs, adata.var[[]])
    cc.pp.combat_cor(fresh, "batch", covariates="~ group * sex + np.log(age)")
    with ignoring("interacts with|anti-conservative"):
        tables = [cc.get.de_table(cc.tl.gls_de(own, "group", copy=True), "gls_de") for own in (adata, fresh)]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("release", json.loads((DATA / "released/flags.json").read_text()).values())
def test_every_abbreviation_of_a_flag_that_worked_still_does(release, capsys):
    """`flags.json` lists each release's flags. A prefix worked if only one of them began with it."""

    def outcome(command, flag):
        needed = {"run": ["x", "--out", "o"], "apply": ["x", "--out", "o", "--fitted", "f"], "demo": []}[command]
        for value in ([], ["1"]):
            try:
                return vars(_arguments.parse([command, *needed, flag, *value]))
            except SystemExit:
                said = capsys.readouterr()
        return said

    for command, flags in release.items():
        for flag in flags:
            prefixes = (flag[:length] for length in range(3, len(flag)))
            expected = outcome(command, flag)
            for prefix in (own for own in prefixes if sum(other.startswith(own) for other in flags) == 1):
                assert outcome(command, prefix) == expected, prefix
