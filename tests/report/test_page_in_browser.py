import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import combatcor as cc

from helpers import close, ignoring, study
from reader import GENES, printed, written

VISIBLE = "[...document.querySelectorAll('figure:not([hidden]) .plot')].filter((b) => b.firstChild).map((b) => b.id)"


def test_the_table_is_searched_and_sorted(browser, tmp_path):
    adata = study(200)
    adata.var["symbol"] = [f"SYM{i}" for i in range(200)]
    browser.open(path := written(adata, tmp_path))
    table = cc.get.de_table(adata)
    assert browser.texts(GENES) == list(table["symbol"][:10])
    close(browser.texts("#genes td:nth-child(6)"), table["pvals"][:10], 0.06, atol=0)
    browser.click("#genes .next")
    assert browser.texts(GENES) == list(table["symbol"][10:20])
    for rising in (False, True):
        browser.click("th[data-key=effect] button")
        assert browser.texts(GENES) == list(table.sort_values("logfoldchanges", ascending=rising)["symbol"][:10])
    browser.click("th[data-key=gene] button")
    assert browser.texts(GENES) == [f"SYM{i}" for i in range(10)]
    browser.type("#search", "sym19")
    assert browser.texts(GENES) == ["SYM19", *(f"SYM{i}" for i in range(190, 199))]
    browser.type("#search", "g77, SYM123")
    assert browser.texts(GENES) == ["SYM77", "SYM123"]
    browser.type("#search", "absent")
    assert browser.texts("#found") == ["No gene in this report is called “absent”."]
    assert not browser.texts(GENES)
    browser.type("#search", "sym")
    browser.click("[data-state=called]")
    assert browser.texts("#genes .count") == [f"1 to 10 of {(table['pvals_adj'] < 0.05).sum()} genes"]
    assert not browser.faults()
    assert [event["request"]["url"] for event in browser.seen("Network.requestWillBeSent")] == [path.as_uri()]


def test_labels_stay_text(browser, tmp_path):
    adata, label = study(120), "</script><i>'\"&amp;<!--"
    adata.X[:, 0] += 30 * (adata.obs["status"] == "control")
    adata.var_names, adata.obs_names = [label, *adata.var_names[1:]], label + adata.obs_names
    adata.obs = (label + adata.obs[["status", "batch"]]).add_prefix("<i>")
    browser.open(written(adata, tmp_path, "<i>status", batch_key="<i>batch"))
    assert browser.texts(GENES)[0] == label
    assert f"{label}treated" in browser.texts("#heatmap li")
    assert browser.texts("h1") == ["Differential expression by <i>status"]
    assert not browser.texts("i")
    assert not browser.faults()


@pytest.mark.parametrize(
    ("options", "more", "fewer"),
    [
        ({"method": "combat_cor"}, {"sigma", "zeta"}, set()),
        ({"groupby": "dose", "joint": True}, set(), {"volcano", "ma"}),
        ({"groupby": "age", "batch_key": None}, set(), {"design", "after"}),
        ({"hidden": 1, "interaction": "dose"}, {"hidden"}, set()),
    ],
)
def test_the_figures_are_drawn_and_fit_a_phone(browser, tmp_path, options, more, fewer):
    adata = study(120)
    adata.X[::7, 3] = np.nan
    browser.open(written(adata, tmp_path, **options), width=360)
    usual = {"volcano", "ma", "gene", "heatmap", "design", "variance", "before", "after", "shares", "rates"}
    assert set(browser.run(VISIBLE)) == (usual | {"histogram"} | more) - fewer
    assert browser.run("document.documentElement.scrollWidth") == 360
    assert not browser.run("/NaN|undefined|Infinity/.test(document.querySelector('main').innerHTML)")
    assert not browser.faults()


def test_the_overview_leads_to_a_cell_type(browser, tmp_path):
    adata = cc.datasets.simulate_cells(n_genes=150)
    with ignoring(""):
        cc.tl.pseudobulk_de(adata, "group", sample_key="sample", cell_type_key="cell_type", batch_key="batch")
    cc.report.write(adata, tmp_path / "report.html")
    browser.open(tmp_path / "report.html", width=360)
    last = browser.texts("#overview a")[2]
    browser.click("[data-comparison='2']")
    assert browser.texts(GENES) == list(cc.get.de_table(adata, cell_type=last)["names"][:10])
    assert browser.texts("select.study option:checked") == [last] * 3
    assert {"library_size", "n_cells"} <= set(browser.run(VISIBLE))
    assert browser.run("document.documentElement.scrollWidth") == 360
    assert not browser.faults()


def test_the_filter_reaches_the_table_the_plots_and_the_download(browser, tmp_path):
    adata = study(200)
    adata.var_names = ['a\t"b"', *adata.var_names[1:]]
    adata.X[:, 0] += 9 * (adata.obs["status"] == "treated")
    browser.open(written(adata, tmp_path))
    table = cc.get.de_table(adata)
    large = table[table["logfoldchanges"].abs() >= 0.8]
    called = large["logfoldchanges"][large["pvals_adj"] < 0.05]
    assert 12 < len(called) < (table["pvals_adj"] < 0.05).sum()
    browser.type("[data-state=least]", "0.8")
    assert browser.texts("#genes .count") == [f"1 to 10 of {len(large)} genes"]
    assert browser.texts("#filtered")[0].startswith(f"{len(called)} of the ")
    for plot in ("volcano", "ma"):
        assert browser.texts(f"#{plot} li")[:2] == [f"{(called < 0).sum()} down", f"{(called > 0).sum()} up"]
    assert not browser.faults()

    path = browser.download("#genes [data-format=tsv]", tmp_path)
    saved = pd.read_csv(path, sep="\t")
    assert path.name == "filtered_genes_treated_against_control.tsv"
    assert list(saved["names"]) == list(large["names"])
    assert saved["call"].count() == len(called)
    for column in ("logfoldchanges", "logfoldchanges_shrunk", "ci_low", "ci_high", "means"):
        close(saved[column], large[column], 1e-5, atol=0)
    close(saved[["pvals", "pvals_adj"]], large[["pvals", "pvals_adj"]], 6e-4, atol=0)
    saved = pd.read_csv(browser.download(".design [data-format=tsv]", tmp_path), sep="\t", index_col=0)
    assert saved.to_numpy().tolist() == pd.crosstab(adata.obs["batch"], adata.obs["status"]).to_numpy().tolist()


def test_the_ma_plot_is_saved_with_its_genes_and_its_legend(browser, tmp_path):
    adata = study(200)
    browser.open(written(adata, tmp_path))
    table = cc.get.de_table(adata)
    rising = table[(table["pvals_adj"] < 0.05) & (table["logfoldchanges"] > 0)]
    picture = ElementTree.parse(browser.download("figure:has(#ma) [data-format=svg]", tmp_path)).getroot()
    assert f"{len(rising)} up" in list(picture.itertext())
    dots = picture.findall(".//{*}path[@stroke-linecap]")[2].get("d")
    x, y = np.array(re.findall(r"M(\d+) (\d+)", dots), dtype=float).T
    assert np.corrcoef(x, rising["means"])[0, 1] > 0.999
    assert np.corrcoef(y, rising["logfoldchanges"])[0, 1] < -0.999
    pixels = imread(browser.download("figure:has(#ma) [data-format=png]", tmp_path))
    assert pixels.shape[1] == 3 * int(picture.get("width"))
    assert (pixels[..., 0] - pixels[..., 2] > 0.5).any()  # the orange of the rising genes
    assert not browser.faults()


def test_cell_types_by_comparisons_make_a_grid_and_all_are_printed(browser, tmp_path):
    adata = cc.datasets.simulate_cells(n_genes=150)
    samples = adata.obs["sample"].cat.codes
    adata.obs["arm"] = np.where(adata.obs["group"] == "control", "a", np.where(samples % 2, "b", "c"))
    adata = adata[(adata.obs["arm"] != "c") | (adata.obs["cell_type"] != "type1")].copy()
    with ignoring(""):
        cc.tl.pseudobulk_de(adata, "arm", sample_key="sample", cell_type_key="cell_type", batch_key="batch")
    cc.report.write(adata, tmp_path / "report.html")
    browser.open(tmp_path / "report.html", width=360)
    table = cc.get.de_table(adata)
    called = (table["pvals_adj"] < 0.05).groupby([table["cell_type"], table["group"]], observed=True).sum()
    assert browser.texts("#overview th") == ["Cell type", "b against a", "c against a"]
    assert browser.texts("#overview a b") == list(map(str, called))
    assert browser.texts("#overview tr:first-child td:last-child") == ["not tested"]
    assert browser.run("document.documentElement.scrollWidth") == 360
    saved = pd.read_csv(browser.download(".overview [data-format=tsv]", tmp_path), sep="\t")
    assert list(saved["Genes that differ"]) == list(called)
    browser.click("#overview tr:nth-child(2) td:last-child a")
    shown = list(cc.get.de_table(adata, cell_type="type2", group="c")["names"][:10])
    assert browser.texts(GENES) == shown

    browser.type("#search", shown[3])
    titles, firsts, headings, choices = printed(browser, ".brief h3", ".brief tr:first-child td.text", "h2", "#choices")
    assert [title.split(" of ")[0] for title in titles] == [
        f"{label}, {group} against a: {count}" for (label, group), count in called.items()
    ]
    assert firsts == [
        cc.get.de_table(adata, cell_type=label, group=group)["names"].iloc[0] for label, group in called.index
    ]
    assert {"Results: type2, c against a", "Sample quality: type2"} <= set(headings)
    assert choices == [f"This table has only the genes that match the search “{shown[3]}”."]
    browser.type("#search", "")
    assert browser.texts(GENES) == shown
    assert not browser.texts("#printed *")
    assert not browser.faults()


def test_paper_has_every_column_of_the_overview(browser, tmp_path):
    browser.open(written(study(120), tmp_path, "dose"), width=600)
    shown = "[...document.querySelectorAll('#overview th')].filter((cell) => cell.offsetWidth).length"
    assert browser.run(shown) == 4
    browser.send("Emulation.setEmulatedMedia", media="print")
    on_paper = browser.run(shown), browser.run("document.documentElement.scrollWidth")
    browser.send("Emulation.setEmulatedMedia", media="")
    assert on_paper == (8, 600)


def test_the_heatmap_has_the_top_genes_with_names_and_a_scale(browser, tmp_path):
    adata = study(200)
    browser.open(written(adata, tmp_path))
    table = cc.get.de_table(adata)
    up, down = (table["names"][sign * table["logfoldchanges"] > 0][:10].tolist() for sign in (1, -1))
    assert browser.texts("#heatmap text.strong") == [*up, *down[::-1]]
    assert set(adata.obs_names) <= set(browser.texts("#heatmap text"))
    assert browser.texts("#heatmap li")[:3] == ["SDs from the gene's mean", "−2 or less", "−1"]
    values = adata.to_df("de_adjusted")
    z = (values - values.mean()) / values.std()
    cells = re.findall(r"(s\d+): (g\d+) (\S+) SD", " ".join(browser.texts("#heatmap title")))
    assert len(cells) == 20 * 48
    close([cell[2] for cell in cells], [z.loc[sample, gene] for sample, gene, _ in cells], 0, atol=0.051)


def test_the_heatmap_of_a_joint_test_has_as_many_genes(browser, tmp_path):
    adata = study(120)
    browser.open(written(adata, tmp_path, "dose", joint=True))
    assert browser.texts("#heatmap text.strong") == list(cc.get.de_table(adata)["names"][:20])


def test_formulas_and_control_characters_stay_text_in_every_download(browser, tmp_path):
    adata, names = study(120), ["=1+1", "+cmd", "-2-3", "@SUM(A1)", " =x", "bell\x07\x1b"]
    adata.X[:, :6] += np.arange(30, 18, -2) * (adata.obs[["status"]] == "treated").to_numpy()
    adata.var_names, adata.obs_names = [*names, *adata.var_names[6:]], "=" + adata.obs_names + "\x01"
    adata.obs = ("=" + adata.obs[["status", "batch", "dose"]]).add_prefix("@")
    with ignoring(""):
        cc.tl.de(adata, "@status", batch_key="@batch", interaction="@dose")
        cc.tl.gene_sets(adata, {"=set": adata.var_names[:12], "<b>": adata.var_names[50:70]})
    cc.report.write(adata, tmp_path / "report.html")
    browser.open(tmp_path / "report.html", link="#gene=%3D1%2B1")
    assert browser.texts(".gene h3") == ["=1+1"]
    browser.run("document.querySelectorAll('[data-format]').forEach((button, i) => (button.id = `save${i}`))")
    tables, count = {}, 0
    for name in browser.attributes(":is(.card, figure):not([hidden]) [data-format]:not([data-format=png])", "id"):
        path = browser.download(f"#{name}", tmp_path)
        assert re.fullmatch(r"\w[\w+-]*\.(tsv|svg)", path.name)
        if path.suffix == ".svg":
            count += "bell␇␛" in ElementTree.parse(path).getroot().itertext()
            continue
        cells = tables[path.name] = pd.read_csv(path, sep="\t", header=None, dtype=str).stack().dropna()
        assert not cells[pd.to_numeric(cells, errors="coerce").isna()].str.match(r"\s*[=+@-]").any()
    assert len(tables) == 6
    assert count >= 1
    (genes,) = (set(cells) for name, cells in tables.items() if name.startswith("genes"))
    assert {*(f"'{name}" for name in names[:5]), names[5]} <= genes
    assert not browser.faults()
