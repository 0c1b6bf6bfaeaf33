"""Gene sets in the plots, the report and the command line."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc
from combatcor.cli import main

from helpers import close, study
from reader import GENES, in_window, places, saved_genes

UP, ODD = "up (ID:1)", "<i>$down$"


def planted():
    adata = study(300)
    treated = (adata.obs[["status"]] == "treated").to_numpy()
    adata.X[:, :40] += np.repeat([2.5, -2.5], 20) * treated
    names = adata.var_names
    sets = {UP: names[:20], "part of up": names[:14], ODD: names[20:40]}
    return adata, sets | {f"still {i}": names[i : i + 20] for i in range(40, 300, 20)}


@pytest.fixture(scope="module")
def tested():
    adata, sets = planted()
    cc.tl.de(adata, "status", batch_key="batch", interaction="dose")
    cc.tl.gene_sets(adata, sets)
    return adata


def test_the_workbook_has_every_collections_sets(tested, tmp_path):
    adata = tested.copy()
    cc.tl.gene_sets(adata, {"=A1": adata.var_names[:25], "SEPT2": adata.var_names[90:120]}, key_added="more")
    cc.report.write(adata, tmp_path / "results.xlsx")
    found = pd.read_excel(tmp_path / "results.xlsx", "Gene sets")
    expected = pd.concat([cc.get.gene_set_table(adata, key) for key in ("de_gene_sets", "more")])
    for column in ("set", "within", "direction"):
        assert list(found[column]) == list(expected[column])
    close(found[["logfoldchanges", "pvals_adj"]], expected[["logfoldchanges", "pvals_adj"]], 1e-14, atol=0)
    assert list(found["call"].dropna()) == list(expected["direction"][expected["pvals_adj"] < 0.05])
    assert found["collection"].nunique() == 2


def test_the_bars_are_the_distinct_sets(tested):
    ax = cc.pl.gene_sets(tested, within="d7", n_sets=4)
    table = cc.get.gene_set_table(tested, within="d7", distinct=True)
    close([bar.get_width() for bar in ax.patches], table["scores"][:4])
    assert {label.get_text() for label in ax.get_yticklabels()[:2]} == {f"{UP}\xa0\xa0+1", r"<i>\$down\$"}
    assert len({bar.get_facecolor() for bar in ax.patches}) == 3
    with pytest.raises(ValueError, match="Pass `within`"):
        cc.pl.gene_sets(tested)


def test_one_set_shows_its_genes_and_its_score(tested):
    genes = cc.get.de_table(tested, within="d7").set_index("names").loc[tested.var_names]
    bound = 4 * max(1, 1.4826 * (genes["scores"] - genes["scores"].median()).abs().median())
    scaled = (
        tested.layers["de_adjusted"] * np.minimum(1, bound / genes["scores"].abs().to_numpy()) / genes["se"].to_numpy()
    )
    scores = (scaled[:, :20].mean(axis=1) - scaled.mean(axis=1)) * np.sqrt(20)
    for name in (UP, "up", "ID:1"):
        left, right = cc.pl.gene_set(tested, name, within="d7")
        close(left.collections[0].get_offsets()[:, 1], np.sort(genes["scores"][:20]))
        close(right.collections[0].get_offsets()[:, 1], scores - scores.mean())
    with pytest.raises(KeyError, match=r"Unknown set 'part of upp'\. Choose from 'part of up'"):
        cc.pl.gene_set(tested, "part of upp", within="d7")


def test_the_report_shows_the_chosen_comparisons_findings(tested, browser, tmp_path):
    cc.report.write(tested, path := tmp_path / "report.html")
    browser.open(path, width=380)
    assert sorted(browser.texts("#sets td a")) == [ODD, UP]
    assert browser.texts("#sets button.similar") == ["1 similar"]
    assert browser.run("[...document.querySelectorAll('.leading')].every((genes) => genes.offsetHeight)")
    assert browser.run("document.documentElement.scrollWidth") <= 380
    browser.click("[data-comparison='5']")
    assert browser.texts("#sets h3") == ["0 of 16 sets move more than the other genes, at 5% FDR"]
    assert browser.run("document.querySelector('#gene-sets + label select').selectedIndex") == 5
    assert not browser.texts("i")
    assert not browser.faults()


def test_similar_sets_have_their_figures_and_all_sets_are_saved(tested, browser, tmp_path):
    cc.report.write(tested, path := tmp_path / "report.html")
    browser.open(path)
    browser.click("[data-comparison='1']")
    within = tested.uns["de"]["table"]["within"].unique()[1]
    expected = cc.get.gene_set_table(tested, within=within)
    browser.click("#sets button.similar")
    part = expected.set_index("set").loc["part of up"]
    name, *cells = browser.texts("#sets .alike :is(a, td:not(.text))")
    assert [name, *cells[:3]] == ["part of up", "up", "14", f"{part['logfoldchanges']:.2f}"]
    close(cells[3], part["pvals_adj"], 0.05, atol=0)
    saved = pd.read_table(browser.download("#sets [data-format=tsv]", tmp_path))
    for column in ("set", "direction", "n_genes"):
        assert list(saved[column]) == list(expected[column])
    close(
        saved[["logfoldchanges", "pvals", "pvals_adj"]],
        expected[["logfoldchanges", "pvals", "pvals_adj"]],
        6e-4,
        atol=0,
    )
    assert saved.set_index("set")["similar_to"].dropna().to_dict() == {"part of up": UP}
    assert list(saved["leading_genes"][:3]) == list(expected["leading_genes"][:3])


def test_any_set_opens_to_the_genes_that_were_counted_and_marks_them(browser, tmp_path):
    adata, sets = planted()
    adata.var["symbol"] = [f"S{i}" for i in [*range(299), 45]]  # two probes of one gene
    adata.X[:, 299] += 5
    cc.tl.de(adata, "status", batch_key="batch")
    cc.tl.gene_sets(adata, {"by id": sets[UP], "apoptotic process": sets[ODD]}, key_added="first")
    cc.tl.gene_sets(adata, {name: ["S" + gene[1:] for gene in genes] for name, genes in sets.items()})
    cc.report.write(adata, path := tmp_path / "report.html")
    browser.open(path)
    table = cc.get.de_table(adata)
    browser.type("[data-state=sets]", "40 STILL")
    assert sorted(browser.texts("#sets td a")) == ["still 140", "still 240", "still 40"]
    for search, members in [("still 40", {*sets["still 40"], "g299"} - {"g45"}), (UP, set(sets[UP]))]:
        browser.type("[data-state=sets]", search)
        browser.click(f"#sets tr:nth-child({browser.texts('#sets td a').index(search) + 1}) a")
        expected = table[table["names"].isin(members)]
        assert browser.texts(GENES) == list(expected["symbol"][:10])
        assert list(saved_genes(browser, tmp_path)["names"]) == list(expected["names"])
        marked = places(browser, "volcano", ".marked")
        close(np.sort(marked[:, 0]), np.sort(expected["logfoldchanges"]), 0, atol=1e-4)
        close(np.sort(places(browser, "ma", ".marked")[:, 0]), np.sort(expected["means"]), 0, atol=1e-4)
        assert in_window(browser, "#volcano")
        assert f"Outlined: {search}" in browser.texts("#volcano li")
    assert browser.texts("#set-result")[0].startswith("moves up (FDR ")
    browser.type("[data-state=least]", "2.5")
    hidden = (expected["logfoldchanges"].abs() < 2.5).sum()
    assert browser.texts("#set-result")[0].endswith(
        f"are marked in the plots. The filter hides {hidden} from the table."
    )
    browser.type("[data-state=least]", "")
    browser.click("#open-set button")
    assert browser.texts("#genes .count") == ["1 to 10 of 300 genes"]
    browser.type("[data-state=sets]", "")
    browser.choose("[data-state=collection]", "Collection 1")
    assert sorted(browser.texts("#sets td a")) == ["apoptotic process", "by id"]
    browser.type("[data-state=sets]", "Apoptosis")
    assert browser.texts("#sets td a") == ["apoptotic process"]
    assert not browser.faults()


def test_the_methods_name_the_sets_until_the_result_is_replaced(tested):
    adata = tested.copy()
    assert "covered 16 gene sets, with 10 to 500 tested genes each" in cc.report.methods(adata)
    cc.tl.de(adata, "status", batch_key="batch")
    assert "gene set" not in cc.report.methods(adata)
    adata.var_names = cc.io.read_gene_sets("go")["translation (GO:0006412)"][:300]
    cc.tl.de(adata, "status", batch_key="batch")
    cc.tl.gene_sets(adata)
    assert "Gene Ontology biological processes of 2022-07-01 (Ashburner et al. 2000)" in cc.report.methods(adata)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    adata, sets = planted()
    adata.to_df().T.to_csv("x.csv")
    adata.obs.to_csv("s.csv")
    (tmp_path / "sets.gmt").write_text("\n".join("\t".join([name, "", *genes]) for name, genes in sets.items()))
    return "run x.csv --samples s.csv --batch batch --groupby status --out out --values log"


def test_the_command_line_writes_the_table(command, tmp_path, capsys):
    assert main(f"{command} --gene-sets sets.gmt --min-size 15".split()) == 0
    adata, sets = planted()
    cc.tl.de(adata, "status", batch_key="batch")
    cc.tl.gene_sets(adata, sets, min_size=15)
    expected = cc.get.gene_set_table(adata)
    for found in (pd.read_csv("out/gene_sets.tsv", sep="\t"), cc.get.gene_set_table(ad.read_h5ad("out/adjusted.h5ad"))):
        assert list(found) == list(expected)
        assert found["set"].tolist() == expected["set"].tolist()
        close(found["pvals"], expected["pvals"], 1e-6, atol=0)
    printed = capsys.readouterr().out
    assert "300 of the 300 tested (100%)" in printed
    assert "2 of 15 sets at 5% FDR, led by" in printed
    assert "The sets are from sets.gmt." in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("options", "message", "written"),
    [
        ("--gene-sets kegg", "no file kegg. Name a GMT file, or take the human Gene Ontology with --gene-sets go", []),
        ("--gene-sets go --joint", "without --joint", []),
        ("--gene-sets go --method combat_cor", "with --method auto", []),
        ("--min-size 5", "need --gene-sets", []),
        ("--gene-sets go --no-report --no-h5ad", "No gene of the sets was tested", ["results.tsv"]),
    ],
)
def test_faults_stop_the_command_early_or_spare_the_genes(command, tmp_path, capsys, options, message, written):
    assert main(f"{command} {options}".split()) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.glob("out/*")] == written
