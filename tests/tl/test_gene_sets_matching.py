"""Which tested genes a set has."""

import numpy as np
import pytest

import combatcor as cc

from helpers import refused, round_trip, study

MODEL = {"groupby": "status", "batch_key": "batch"}
INTERFERON = "response to type I interferon (GO:0034340)"
#: From NCBI Gene. The first three respond to interferon.
ENTREZ = {"ISG15": "9636", "MX1": "4599", "STAT1": "6772", "TP53": "7157"}


def analysed(names, **var):
    adata = study(len(names))
    adata.var_names = names
    adata.var = adata.var.assign(**var)
    cc.tl.de(adata, **MODEL)
    return adata


def genes_of(adata, sets, **options):
    cc.tl.gene_sets(adata, sets, min_size=3, **options)
    return cc.get.gene_set_table(adata).set_index("set")


def gmt(path, rows):
    path.write_text("".join("\t".join(row) + "\n" for row in rows))
    return path


@pytest.mark.filterwarnings("ignore:.*another species")
@pytest.mark.parametrize("seed", range(3))
def test_a_set_has_the_same_genes_alone_and_among_sets_spelled_otherwise(seed):
    rng, spellings = np.random.default_rng(seed), ["Gene{}", "GENE{}", "ENSMUSG{:011}", "ENSMUSG{:011}.4"]
    adata = analysed([f"ENSMUSG{i:011}" for i in range(80)], symbol=[f"Gene{i}" for i in range(80)])
    members = {f"set {i}": rng.choice(80, rng.integers(5, 40), replace=False) for i in range(6)}
    sets = {name: list(map(spellings[i % 4].format, own)) for i, (name, own) in enumerate(members.items())}
    together = genes_of(adata, sets)
    for name, own in sets.items():
        alone = genes_of(adata, {name: own})
        assert alone["n_genes"][name] == together["n_genes"][name] == len(own)
        assert alone["logfoldchanges"][name] == pytest.approx(together["logfoldchanges"][name])


def test_a_gene_that_was_filtered_out_is_not_taken_for_one_in_another_case():
    adata = study(40)
    adata.var_names = ["dl", "Dl", *adata.var_names[2:]]
    adata.X[:, 1] = np.nan
    with pytest.warns(cc.AnalysisWarning):
        cc.tl.de(adata, **MODEL)
    assert genes_of(adata, {"Notch": ["Dl", *adata.var_names[2:7]]})["n_genes"].item() == 5


def test_a_pathogens_gene_is_not_taken_for_the_hosts():
    adata = analysed(["TAT", *(f"G{i}" for i in range(40))])
    hosts = list(adata.var_names[1:20])
    sets = {"HIV": ["tat", *hosts], "mixed": ["Tat", *hosts], "typed small": ["tat", "g1", "g2", "G3"]}
    assert genes_of(adata, sets)["n_genes"].to_dict() == {"HIV": 19, "mixed": 20, "typed small": 4}


@pytest.mark.parametrize("form", ["{id}", "MSTRG.{id}|{symbol}", "?|{id}", "{symbol}|{id}"])
def test_go_matches_entrez_ids_and_joined_names(form):
    names = [form.format(id=number, symbol=symbol) for symbol, number in ENTREZ.items()]
    adata = analysed([*names, *(form.format(id=9 * 10**8 + i, symbol=f"none{i}") for i in range(16))])
    assert genes_of(adata, "go")["n_genes"][INTERFERON] == 3
    assert ("taken as Entrez ids" in adata.uns["de_gene_sets"]["matching"]) == ("MSTRG" not in form)


@pytest.mark.parametrize("rows", [range(60), range(1, 61), range(3, 180, 3)], ids=str)
def test_row_numbers_are_never_ids(tmp_path, rows):
    adata = analysed(list(map(str, rows)))
    entrez = ["9", "12", "15", "18"]
    for sets in ("go", gmt(tmp_path / "sets.gmt", [["a", "na", *entrez]]), {"a": [*entrez, "7157"]}):
        with refused(adata, "row numbers and no ids"):
            genes_of(adata, sets)


def test_a_gene_with_no_symbol_does_not_go_by_its_row_number():
    adata = analysed(list(map(str, range(1, 41))), symbol=[*ENTREZ, *[""] * 36])
    assert genes_of(adata, "go")["n_genes"].max() == 4


def test_words_are_shown_for_a_set_that_has_a_bare_id(tmp_path):
    adata = analysed([f"G{i}" for i in range(60)])
    genes = adata.var_names
    adata.X[:, :12] += 3 * (adata.obs[["status"]] == "treated").to_numpy()
    cc.tl.de(adata, **MODEL)
    rows = [["REAC:R-HSA-1", "heat shock", *genes[:12]], ["hypoxia", "its genes", *genes[20:30]]]
    genes_of(adata, gmt(tmp_path / "sets.gmt", [*rows, ["WP2", "https://example.org", *genes[30:40]]]))
    adata = round_trip(adata, tmp_path, "h5ad")
    table = cc.get.gene_set_table(adata)
    assert dict(table[["set", "description"]].to_numpy()) == {"REAC:R-HSA-1": "heat shock", "hypoxia": "", "WP2": ""}
    assert cc.pl.gene_sets(adata).get_yticklabels()[0].get_text() == "heat shock (REAC:R-HSA-1)"
    for name in ("heat shock", "REAC:R-HSA-1"):
        assert cc.pl.gene_set(adata, name)[0].get_title() == "heat shock (REAC:R-HSA-1)"
    cc.report.write(adata, tmp_path / "report.html")
    assert "heat shock (REAC:R-HSA-1)" in (tmp_path / "report.html").read_text()


def test_a_tested_gene_in_the_place_of_a_description_is_warned_of(tmp_path):
    adata = analysed([f"G{i}" for i in range(60)])
    path = gmt(tmp_path / "sets.gmt", [["a", "na", *adata.var_names[:9]], ["b", *adata.var_names[20:30]]])
    with pytest.warns(cc.AnalysisWarning, match="descriptions 'G20' are names of tested genes"):
        genes_of(adata, path)
