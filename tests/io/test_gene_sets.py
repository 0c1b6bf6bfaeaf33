import gzip
import tracemalloc
from importlib.resources import files

import numpy as np
import pytest

import combatcor as cc
from combatcor.io import _gene_sets, _set_rows


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_reads_gmt_as_other_programs_write_it(tmp_path, pack):
    lines = [
        "\ufeffTNF-α, early\tx\tA\t B\tA\t\t",
        "",
        '"b"\t\tC',
        "b\t\tC",
        "c\tR-1\tA",
        "c\tR-2\tB",
        "empty\tna",
    ]
    (path := tmp_path / "sets.gmt").write_bytes(pack("\r\n".join(lines).encode()))
    expected = {"TNF-α, early": ["A", "B"], "b": ["C"], "c (R-1)": ["A"], "c (R-2)": ["B"], "empty": []}
    assert cc.io.read_gene_sets(path) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\t\tX\nb,c,Y,Z", "Line 2 .* is no gene set: 'b,c,Y,Z'.*tabs"),
        ("source\ttarget\n", "names no genes"),
        ("", "names no genes"),
    ],
)
def test_refuses_what_is_no_gmt(tmp_path, text, message):
    (path := tmp_path / "sets.gmt").write_text(text)
    with pytest.raises(ValueError, match=message):
        cc.io.read_gene_sets(path)


def test_a_missing_file_points_to_the_sets_that_ship():
    with pytest.raises(FileNotFoundError, match='sets="go"'):
        cc.io.read_gene_sets("kegg")


def test_the_gene_ontology_is_small_and_has_the_genes_of_lower_terms():
    assert len((files("combatcor.datasets") / "data" / "go_human.txt.xz").read_bytes()) < 1_500_000
    go = cc.io.read_gene_sets("go")
    lower, upper = set(go["defense response to virus (GO:0051607)"]), set(go["response to virus (GO:0009615)"])
    assert {"ISG15", "MX1", "OAS1"} < lower < upper
    assert "ALB" not in upper


def test_the_check_of_memory_covers_what_the_sets_take(tmp_path, monkeypatch):
    path, asked = tmp_path / "sets.gmt", []
    genes = np.random.default_rng(0).integers(0, 1000, (500, 100))
    path.write_text("".join(f"S{i}\tx\t" + "\t".join(f"GENE{j}" for j in row) + "\n" for i, row in enumerate(genes)))
    monkeypatch.setattr(_set_rows, "check_memory", lambda n_bytes, *_: asked.append(n_bytes))
    tracemalloc.start()
    try:
        _gene_sets.open_sets(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < asked[0] < 2 * peak
    sets = cc.io.read_gene_sets(path)
    assert len({id(gene) for members in sets.values() for gene in members}) == len(np.unique(genes))


def test_a_process_lacks_its_regulators_and_has_its_parts():
    go = {name.rpartition(" (")[0]: set(genes) for name, genes in cc.io.read_gene_sets("go").items()}
    inhibitors = go["negative regulation of inflammatory response"]
    assert inhibitors < go["regulation of inflammatory response"]
    assert len(inhibitors & go["inflammatory response"]) < len(inhibitors) / 2
    assert go["translational initiation"] < go["translation"]
