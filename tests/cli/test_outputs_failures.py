"""What the output folder holds after a step fails, the disk fills up, or a signal comes."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc
from combatcor.cli import main

from helpers import close, counts

RUN = "run in.h5ad --batch batch --groupby status --out out"
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


@pytest.fixture(autouse=True)
def adata(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata = counts()
    adata.write_h5ad("in.h5ad")
    return adata


def contents():
    return {path.name: path.is_file() and path.read_bytes() for path in Path("out").iterdir()}


def check_table(adata, name, **options):
    cc.tl.de(adata, "status", batch_key="batch", **options)
    close(pd.read_table(f"out/{name}")["pvals"], cc.get.de_table(adata, "de")["pvals"])


def run_after(setup, command):
    code = f"import os, resource, signal, anndata\n{setup}\nfrom combatcor.cli._main import program\nprogram()"
    return subprocess.run([sys.executable, "-c", code, *command.split()], capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    ("owner", "step", "lost"),
    [
        (cc.tl, "diagnose", "report.html"),
        (cc.report, "write", "report.html"),
        (ad.AnnData, "strings_to_categoricals", "adjusted.h5ad"),
        (cc.pp, "combat_seq", "adjusted_counts.tsv"),
    ],
)
def test_the_table_outlives_a_later_step(adata, owner, step, lost, monkeypatch, capsys):
    def fail(*_, **__):
        raise RuntimeError("it\nbroke")

    monkeypatch.setattr(owner, step, fail)
    assert main([*RUN.split(), "--adjusted-counts"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"combatcor: error: {lost} was not written: RuntimeError: it broke. Wrote results.tsv")
    assert set(contents()) == {"results.tsv", "report.html", "adjusted.h5ad", "adjusted_counts.tsv"} - {lost}
    check_table(adata, "results.tsv")


@posix
def test_a_full_disk_leaves_the_earlier_files_and_the_new_table(adata):
    assert main([*RUN.split(), "--no-report"]) == 0
    before = contents()
    limit = "resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))"
    done = run_after(limit, f"{RUN} --no-report --force --covariates age")
    assert done.returncode == 1
    assert done.stderr == (
        "combatcor: error: adjusted.h5ad was not written: File too large. The earlier files are as they were. "
        "The table of this run is out/results-2.tsv.\n"
    )
    check_table(adata, "results-2.tsv", covariates="age")
    Path("out/results-2.tsv").unlink()
    assert contents() == before


@posix
def test_a_disk_with_no_room_for_the_table_leaves_nothing():
    done = run_after("resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))", f"{RUN} --no-report")
    assert (done.returncode, done.stderr) == (1, "combatcor: error: results.tsv was not written: File too large.\n")
    assert not Path("out").exists()


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
@pytest.mark.slow
def test_a_signal_leaves_the_folder_as_it_was(name):
    assert main([*RUN.split(), "--no-report"]) == 0
    before = contents()
    setup = f"""
signal.signal(signal.SIGINT, signal.default_int_handler)
class Freed:  # Python drops an exception that is raised here, and h5py frees objects all the time
    def __del__(self):
        signal.raise_signal(signal.{name})
anndata.AnnData.strings_to_categoricals = lambda *_: [Freed()].clear()  # the first step of writing h5ad
"""
    done = run_after(setup, f"{RUN} --no-report --force --covariates age")
    assert (done.returncode, done.stderr) == (128 + getattr(signal, name), f"combatcor: stopped by {name}.\n")
    assert contents() == before


def test_no_sigma_is_written_past_the_limit():
    rng, donor = np.random.default_rng(0), np.arange(5_003) // 3
    obs = pd.DataFrame({"donor": donor, "status": rng.choice(["control", "treated"], len(donor), p=[0.7, 0.3])})
    values = rng.normal(8, 1, (len(donor), 4)) + rng.normal(size=(len(donor), 4))[donor]
    ad.AnnData(values, obs.rename(index=str)).write_h5ad("in.h5ad")
    command = "run in.h5ad --groupby status --subject donor --values log --no-report --out out"
    assert main(command.split()) == 0
    written = ad.read_h5ad("out/adjusted.h5ad")
    assert list(written.obsp) == []
    assert len(cc.get.de_table(written, "pb_test")) == 4


def test_the_older_slots_are_those_of_the_public_steps(adata):
    """Control genes give the result sizes of its own, which the slots must not borrow."""
    Path("controls.txt").write_text("\n".join(adata.var_names[:25]))
    assert main([*RUN.split(), "--no-report", "--controls", "controls.txt", "--hidden", "0"]) == 0
    written = ad.read_h5ad("out/adjusted.h5ad")
    cc.pp.voom(adata, ["status", "batch"])
    cc.pp.combat_cor(adata, "batch", covariates="status", layer="voom")
    for name in ("voom", "voom_weights", "combat_cor"):
        close(written.layers[name], adata.layers[name])
    close(written.obsm["voom_library"], adata.obsm["voom_library"])
