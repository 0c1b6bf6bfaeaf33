"""Each documented limit is a refusal, before anything large is allocated."""

import re
import sys
import tracemalloc
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import combatcor as cc
from combatcor import _limits
from combatcor._design import curve


def empty(n_samples, n_genes):
    index = np.arange(n_samples)
    obs = pd.DataFrame(
        {"batch": index % 2, "status": index // 2 % 2, "half": (index // 2).astype(str)}, index.astype(str)
    )
    return ad.AnnData(
        sparse.csr_matrix((n_samples, n_genes)), obs=obs, obsp={"own": sparse.eye(n_samples, format="csr")}
    )


@pytest.mark.parametrize(
    ("shape", "call", "match"),
    [
        ((400_000, 1_000_000), lambda a: cc.pp.combat_cor(a, "batch"), "3,200.0 GB.*limit.*Dask"),
        ((400_000, 1_000_000), lambda a: cc.pp.log_cpm(a), "limit.*pseudobulk"),
        ((8, 100_001), lambda a: cc.pp.combat_cor(a, "batch", prior="nonparametric"), "limit is 100,000 genes"),
        ((5001, 3), lambda a: cc.tl.gls_de(a, "status", sigma_key="own"), "limit is 5,000 samples"),
        ((20_000, 3), lambda a: cc.pp.combat_cor(a, "half"), "10,000 levels.*limit"),
        ((4000, 3), lambda a: cc.pp.combat_cor(a, "batch", covariates="half"), "limit of 1,000"),
    ],
)
def test_refused_before_allocating(shape, call, match):
    adata = empty(*shape)
    tracemalloc.start()
    with pytest.raises(ValueError, match=match):
        call(adata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"
SYSTEMS = {
    "a container, v2": {
        "proc/self/cgroup": "0::/",
        f"{V2}/memory.max": "500000000",
        f"{V2}/memory.current": "400000000",
        f"{V2}/memory.stat": "anon 200000000\nactive_file 50000000\ninactive_file 150000000",
    },
    "a job whose task has no limit of its own, v2": {
        "proc/self/cgroup": "0::/slurm/job_7/task_0",
        f"{V2}/slurm/job_7/task_0/memory.max": "max",
        f"{V2}/slurm/job_7/task_0/memory.current": "1000",
        f"{V2}/slurm/job_7/memory.max": "400000000",
        f"{V2}/slurm/job_7/memory.current": "100000000",
    },
    "a container that sees only its own group, v1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/docker/ab\n4:memory:/docker/ab\n0::/",
        f"{V1}/memory.limit_in_bytes": "500000000",
        f"{V1}/memory.usage_in_bytes": "300000000",
        f"{V1}/memory.stat": "inactive_file 7\ntotal_inactive_file 100000000",
    },
    "a job, v1": {
        "proc/self/cgroup": "4:memory:/slurm/job_7",
        f"{V1}/memory.limit_in_bytes": "9223372036854771712",
        f"{V1}/memory.usage_in_bytes": "9000000000",
        f"{V1}/slurm/job_7/memory.limit_in_bytes": "400000000",
        f"{V1}/slurm/job_7/memory.usage_in_bytes": "100000000",
    },
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_limit_of_a_container_or_a_job_is_seen(tmp_path, monkeypatch, system):
    monkeypatch.setattr(_limits, "_ROOT", tmp_path)
    _limits.check_memory(4e8, "This", "")  # a system without cgroups
    for name, text in SYSTEMS[system].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert _limits.available_memory() == 300_000_000
    with pytest.raises(ValueError, match=r"0\.4 GB.*0\.3 GB"):
        _limits.check_memory(4e8, "This", "")


def test_equations_for_each_gene_must_fit(monkeypatch):
    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"group": [f"g{i % 70}" for i in range(150)]}).rename(index=str)
    adata = ad.AnnData(rng.poisson(rng.uniform(30, 300, 1_000), (150, 1_000)), obs)
    monkeypatch.setattr(_limits, "available_memory", lambda: 10**8)
    with pytest.raises(ValueError, match=r"69 coefficients to each of 1,000 genes would need 0\.2 GB"):
        cc.tl.de(adata, "group", reference="g0", method="one_step")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize(("kind", "entry"), [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")])
def test_ulimit_counts_as_a_limit(kind, entry):
    import resource

    used = 1024 * int(re.search(rf"{entry}:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    before = resource.getrlimit(which := getattr(resource, kind))
    resource.setrlimit(which, (used + 3 * 10**8, before[1]))
    try:
        room = _limits.available_memory()
    finally:
        resource.setrlimit(which, before)
    assert room == pytest.approx(3e8, rel=0.1)


def test_a_spline_has_the_limit_on_coefficients():
    adata = ad.AnnData(np.ones((1500, 2)), pd.DataFrame({"time": np.arange(1500.0)}).rename(index=str))
    with pytest.raises(ValueError, match=r"1,200 coefficients, past the limit of 1,000\. Lower `spline`"):
        curve.read_axis(adata, "time", 1200)
