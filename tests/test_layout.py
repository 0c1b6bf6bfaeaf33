"""Imports point one way, and the public surface is the documented one."""

import ast
import re
import sys
from pathlib import Path

import pytest

import combatcor as cc

PUBLIC = {
    "pp": "apply_correction combat_cor combat_seq filter_by_expr hidden_factors log_cpm "
    "pseudobulk remove_batch_effect voom",
    "tl": "de diagnose gene_sets gls_de pb_test pseudobulk_de variance_partition",
    "get": "Diagnosis de_table diagnosis gene_set_table pseudobulk",
    "pl": "calibration design forest gene gene_set gene_sets heatmap hidden_factors ma pca priors pvalues samples "
    "sigma variance_partition volcano zeta",
    "datasets": "airway bladder simulate simulate_cells simulate_paired",
    "io": "read read_gene_sets",
    "report": "methods write",
}
#: A layer may import those before it.
LAYERS = [
    {"__version__", "_core"},
    {"_messages", "_limits"},
    {"_design", "_matrix"},
    {"_store"},
    {"_engine"},
    {"pp", "get", "io", "datasets"},
    {"tl", "pl"},
    {"report"},
    {"cli"},
]
ROOT = Path(cc.__file__).parent


def imports(path):
    """Give the parts of this package that a file imports, and the other packages."""
    package, ours, others = path.relative_to(ROOT).parts[:-1], set(), set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level == len(package) + 1:
            ours |= {node.module.split(".")[0]} if node.module else {name.name for name in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            others.add(node.module.split(".")[0])
        elif isinstance(node, ast.Import):
            others |= {name.name.split(".")[0] for name in node.names}
    return ours, others


@pytest.mark.parametrize(
    "part", sorted(path.name for path in ROOT.iterdir() if re.match(r"_?[a-z]+(.py)?$", path.name))
)
def test_imports_point_one_way(part):
    found = [imports(path) for path in (list((ROOT / part).rglob("*.py")) or [ROOT / part])]
    ours, others = (set().union(*side) for side in zip(*found, strict=True))
    (layer,) = (i for i, names in enumerate(LAYERS) if part.removesuffix(".py") in names)
    assert ours <= set().union(*LAYERS[:layer])
    assert part != "_core" or others - sys.stdlib_module_names == {"numpy", "scipy"}


@pytest.mark.parametrize("namespace", PUBLIC)
def test_public_names(namespace):
    assert [name for name in dir(getattr(cc, namespace)) if not name.startswith("_")] == PUBLIC[namespace].split()
