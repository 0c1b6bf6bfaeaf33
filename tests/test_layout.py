"""Imports point one way, the tests mirror the source, and the public surface is the documented one."""

import ast
import re
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import combatcor as cc

PUBLIC = {
    "pp": "apply_correction combat_cor combat_seq filter_by_expr hidden_factors log_cpm "
    "pseudobulk remove_batch_effect voom",
    "tl": "abundance de diagnose gene_sets gls_de pb_test pseudobulk_de variance_partition",
    "get": "Diagnosis de_table diagnosis gene_set_table pseudobulk",
    "pl": "abundance calibration compare design distances dotplot forest gene gene_set gene_sets heatmap "
    "hidden_factors ma overview pca priors pvalues samples sigma variance_partition volcano zeta",
    "datasets": "airway bladder simulate simulate_cells simulate_paired",
    "io": "read read_gene_sets",
    "report": "methods write",
}
#: A layer may import those before it.
LAYERS = [
    {"__version__", "_core"},
    {"_bars"},
    {"_messages", "_limits", "_calls"},
    {"_design", "_matrix"},
    {"_store"},
    {"_engine"},
    {"pp", "get", "io", "datasets"},
    {"tl", "pl"},
    {"report"},
    {"cli"},
]
ROOT, TESTS = Path(cc.__file__).parent, Path(__file__).parent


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


def modules():
    return {path.relative_to(ROOT): ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py")}


def test_no_modules_import_each_other():
    trees, needs = modules(), {}
    for path, tree in trees.items():
        needs[path] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                for name in node.names:
                    files = target / f"{name.name}.py", target / name.name / "__init__.py", Path(f"{target}.py")
                    needs[path].add(next((file for file in files if file in trees), target / "__init__.py"))
    needs[Path("__init__.py")] = set()  # it loads a namespace only on first use
    assert set(TopologicalSorter(needs).static_order()) == set(trees)


def test_only_the_namespaces_are_imported_by_a_string():
    paths = [path for path in modules() if re.search("import_module|__import__", (ROOT / path).read_text("utf-8"))]
    assert paths == [Path("__init__.py")]


def test_no_private_name_of_another_package_is_used():
    used = set()
    for tree in modules().values():
        defined = {getattr(node, "name", None) for node in ast.walk(tree)}
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and not node.level:
                used |= {*node.module.split("."), *(name.name for name in node.names)}
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self" and node.attr not in defined:
                used.add(node.attr)
    used.discard("_exit")  # a documented function of `os`
    # Without these, a result with hundreds of comparisons cannot be both written to h5ad and listed by scanpy.
    assert {name for name in used if re.match("_[^_]", name)} == {"_io", "_REGISTRY"}


@pytest.mark.parametrize("test", sorted(TESTS.glob("*/**/test_*.py")), ids=lambda path: str(path.relative_to(TESTS)))
def test_tests_mirror_the_source(test):
    top, *folders = test.parent.relative_to(TESTS).parts
    folder = (ROOT / top if (ROOT / top).is_dir() else ROOT / f"_{top}").joinpath(*folders)
    names = {folder.name, *(path.stem.lstrip("_") for path in folder.glob("[!.]*.py"))}
    assert any(f"{test.stem}_".startswith(f"test_{name}_") for name in names)
