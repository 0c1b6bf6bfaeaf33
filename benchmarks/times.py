"""Every time and ratio of the manual's page on speed, in one run. It takes under an hour, on a machine that is idle.

python benchmarks/times.py FOLDER

FOLDER holds the public studies that gene_sets.py names. Each benchmark has a process of its own.
"""

import os
import platform
import subprocess
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from common import has_r

BENCHMARKS = [
    "targets.py",
    "route.py donors",
    "peers.py",
    "reading.py",
    "gene_sets.py FOLDER --speed",
    "mixed.py speed",
    "paired.py speed",
    "hidden.py FOLDER speed",
    "combat_seq.py --only speed",
    "speed.py",
    "pseudobulk.py in_memory backed",
    "report.py",
    "route.py growth",
    "atlas.py",
]
PACKAGES = (
    "numpy scipy anndata pandas scanpy dask zarr edgepython crest-sc pydeseq2 pylimma inmoose combaters decoupler"
)
R_VERSIONS = """cat(R.version.string, "on", extSoftVersion()[["BLAS"]], "\n")
for (name in c("limma", "edgeR", "statmod", "sva", "lmerTest")) try(cat(name, format(packageVersion(name)), "\n"))"""


def print_versions():
    print(f"{os.cpu_count()} cores, Python {platform.python_version()}", flush=True)
    for name in PACKAGES.split():
        try:
            print(name, version(name), flush=True)
        except PackageNotFoundError:
            print(name, "is not installed", flush=True)
    if has_r("stats"):
        subprocess.run(["Rscript", "-"], input=R_VERSIONS, text=True, check=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    print_versions()
    failed = []
    for benchmark in BENCHMARKS:
        print(f"\n== {benchmark}", flush=True)
        script, *words = (sys.argv[1] if word == "FOLDER" else word for word in benchmark.split())
        if subprocess.run([sys.executable, Path(__file__).with_name(script), *words]).returncode:
            failed.append(benchmark)
    raise SystemExit(f"These failed: {', '.join(failed)}" if failed else None)
