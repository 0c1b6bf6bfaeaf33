"""Imports point one way, and the public surface is the documented one."""

import ast
import sys
from pathlib import Path

import pytest

import combatcor as cc

PUBLIC = {
    "pp": "combat_cor filter_by_expr log_cpm pseudobulk remove_batch_effect voom",
    "tl": "diagnose gls_de pb_test pseudobulk_de",
    "get": "de_table diagnosis",
    "pl": "calibration design pca priors pvalues sigma volcano zeta",
    "datasets": "bladder simulate simulate_cells simulate_paired",
    "io": "read",
}
BASE = {"_core", "_adata"}
ALLOWED = {
    "_core": set(),
    "_adata": {"_core"},
    **dict.fromkeys(["pp", "get", "io", "datasets"], BASE),
    "tl": BASE | {"pp"},
    "pl": BASE | {"get"},
    "cli": {*PUBLIC, "__version__"},
}


@pytest.mark.parametrize("package", ALLOWED)
def test_imports_point_one_way(package):
    files = list((Path(cc.__file__).parent / package).glob("*.py"))
    ours, others = set(), set()
    for node in (node for path in files for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))):
        if isinstance(node, ast.ImportFrom) and node.level == 2:
            ours |= {node.module.split(".")[0]} if node.module else {name.name for name in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            others.add(node.module.split(".")[0])
        elif isinstance(node, ast.Import):
            others |= {name.name.split(".")[0] for name in node.names}
    assert files
    assert ours <= ALLOWED[package]
    assert package != "_core" or others - sys.stdlib_module_names == {"numpy", "scipy"}


@pytest.mark.parametrize("namespace", PUBLIC)
def test_public_names(namespace):
    assert [name for name in dir(getattr(cc, namespace)) if not name.startswith("_")] == PUBLIC[namespace].split()
