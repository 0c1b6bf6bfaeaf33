"""A reader looks up a gene."""

import numpy as np
import pandas as pd
import pytest

import combatcor as cc

from helpers import close, counts, study
from reader import (
    GENES,
    assert_gene_is_shown,
    in_window,
    numbers,
    on_screen,
    pixels_of,
    sample_values,
    saved_genes,
    scale,
    written,
)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Counts of 30 donors, some with one sample. `AR` is a weak gene whose name is in many strong ones'."""
    adata = counts(400)
    treated = adata.obs["status"] == "treated"
    adata.obs["donor"] = "d" + (adata.obs.groupby("status").cumcount() + 6 * treated).astype(str)
    adata.X[:, 0] = np.arange(48) % 2
    adata.var_names = [f"ENSG{i:011d}.{i % 7 + 1}" for i in range(400)]
    cc.tl.de(adata, "status", batch_key="batch", subject_key="donor")
    ranked = cc.get.de_table(adata)["names"]
    symbols = pd.Series([f"{'ARF' if i % 3 else 'PAR'}{i}" for i in range(400)], adata.var_names)
    symbols[[adata.var_names[0], ranked.iloc[-5], ranked.iloc[-30]]] = ["RARE", "AR", "lactic acid"]
    adata.var["symbol"] = symbols
    path = written(adata, tmp_path_factory.mktemp("lookup"), subject_key="donor")
    return adata, cc.get.de_table(adata), path


def test_a_gene_is_found_by_its_symbol_or_its_id(browser, report):
    _, table, path = report
    browser.open(path)
    assert_gene_is_shown(browser, table.iloc[0])
    browser.click("#look-up")
    assert browser.run("document.activeElement.id") == "search"
    for rank in (3, 150, -1, -30):
        row = table.iloc[rank]
        for text in (row["symbol"].swapcase(), f" {row['names']} ", row["names"].split(".")[0]):
            browser.type("#search", text)
            assert_gene_is_shown(browser, row)
            assert browser.texts(GENES)[0] == row["symbol"]
    assert in_window(browser, "#gene")
    browser.type("#search", f"{table['names'][90].split('.')[0]} {table['names'][7].split('.')[0]}.99")
    assert browser.texts(GENES) == list(table["symbol"][[7, 90]])
    assert len(browser.texts("#volcano .marked")) == 2
    assert not browser.faults()


def test_a_name_that_joins_a_symbol_and_an_id_is_found_by_either(browser, tmp_path):
    adata = study(120)
    adata.var_names = [f"CD{i}_ENSG{i:011d}" if i % 2 else f"ENSG{i:011d}.3|CD{i}" for i in range(120)]
    browser.open(written(adata, tmp_path))
    browser.type("#search", "CD1 CD2 ENSG00000000003 ENSG00000000004")
    assert set(browser.texts(GENES)) == set(adata.var_names[1:5])
    assert browser.texts("#found") == [""]


def test_the_exact_match_comes_first_in_any_order_of_the_table(browser, report):
    _, table, path = report
    browser.open(path)
    browser.type("#search", "AR")
    assert browser.texts(GENES) == ["AR", *table["symbol"][table["symbol"].str.startswith("ARF")][:9]]
    browser.click("#sort-effect")
    others = table[table["symbol"].str.match("ARF|PAR")].sort_values("logfoldchanges", ascending=False)
    assert browser.texts(GENES) == ["AR", *others["symbol"][:9]]


def test_a_gene_that_is_not_in_the_table_gets_the_true_reason(browser, report):
    _, table, path = report
    browser.open(path)
    browser.click("[data-state=called]")
    browser.type("#search", "AR")
    assert browser.texts("#found") == ["AR was tested, and the filter hides it."]
    assert_gene_is_shown(browser, table.iloc[-5])
    browser.type("#search", "lactic")
    assert browser.texts("#found")[0].startswith("The filter hides 1 tested gene with such a name.")
    browser.type("#search", f"rare, {table['symbol'][2]}; XIST")
    assert browser.texts("#found")[0].startswith("RARE was not tested: it is too weakly expressed")
    assert browser.texts("#found")[0].endswith("No gene in this report is called “XIST”.")
    assert_gene_is_shown(browser, table.iloc[2])
    browser.type("#search", "XIST")
    assert browser.texts(".gene h3") == ["No gene"]
    assert not browser.texts(".picked, #gene svg")


def test_a_gene_with_a_like_name_does_not_pass_for_the_one_that_was_typed(browser, report):
    browser.open(report[2])
    browser.type("#search", "ARF")
    assert browser.texts("#found") == [
        "No gene in this report is called “ARF”. Those below only have it in their names."
    ]
    for text, meant in [("ARF-202", "ARF202."), ("RAER", "RARE."), ("PRA201", "PAR201."), ("ARFF202", "ARF202.")]:
        browser.type("#search", text)
        assert browser.texts("#found") == [f"No gene in this report is called “{text}”. Similar names: {meant}"]
        assert browser.texts(".gene h3") == ["No gene"]


@pytest.mark.parametrize("method", ["auto", "one_step"])
def test_samples_without_reads_are_hollow(browser, tmp_path, method):
    adata = counts(120)
    adata.X[:, 0] *= np.arange(48) % 4 > 0
    adata.X[1, 0] = 1
    browser.open(written(adata, tmp_path, method=method))
    browser.type("#search", "g0")
    is_hollow = np.array(browser.attributes("#gene > svg > path", "fill")) == "#fff"
    assert set(sample_values(browser).index[is_hollow]) == set(adata.obs_names[::4])
    assert "Hollow: no reads, in 12 samples" in browser.texts("#gene li")
    saved = pd.read_table(browser.download(".gene [data-format=tsv]", tmp_path), index_col=0)
    assert set(saved.index[saved["no_reads"]]) == set(adata.obs_names[::4])


def test_the_values_are_those_of_the_samples_with_donors_joined(browser, report, tmp_path):
    adata, table, path = report
    browser.open(path)
    browser.type("#search", table["symbol"][40])
    shown = sample_values(browser).loc[adata.obs_names]
    expected, status = adata.to_df("de_adjusted")[table["names"][40]], adata.obs["status"]
    close(shown["hint"], expected, 0, atol=0.00501)
    close(shown["drawn"], expected, 0, atol=0.00501)
    assert shown["x"][status == "control"].max() < shown["x"][status == "treated"].min()
    means = scale(browser, "gene", "y")(np.array(browser.attributes("#gene .mean", "y1"), dtype=float))
    close(means, expected.groupby(status).mean(), 0, atol=0.005)

    samples = {(x, y): name for name, x, y in shown[["x", "y"]].itertuples()}
    lines = [np.reshape(numbers(points), (-1, 2)) for points in browser.attributes("#gene polyline", "points")]
    joined = {frozenset(samples[x, y] for x, y in line) for line in lines}
    pairs = {frozenset(names) for names in adata.obs.groupby("donor").groups.values() if len(names) > 1}
    assert joined == pairs
    assert len(pairs) == 18

    saved = pd.read_table(browser.download(".gene [data-format=tsv]", tmp_path), index_col=0).loc[adata.obs_names]
    close(saved["log2 CPM"], expected, 0, atol=0.00501)
    assert saved.iloc[:, :3].to_numpy().tolist() == adata.obs[["status", "donor", "batch"]].to_numpy().tolist()


@pytest.mark.parametrize("width", [1300, 380])
def test_a_gene_is_picked_from_a_plot_or_the_table_by_mouse_or_finger(browser, report, width):
    _, table, path = report
    browser.open(path, width)
    press = browser.tap if width < 600 else browser.click_at
    for plot, column in (("volcano", "logfoldchanges"), ("ma", "means")):
        rows = table.sort_values(column)
        press(**on_screen(browser, plot, rows))
        assert_gene_is_shown(browser, rows.iloc[0])
        assert browser.texts("#genes .chosen a") == [rows["symbol"].iloc[0]]
    name = browser.texts(GENES)[2]
    press(**browser.centre("#genes tr:nth-child(3) td:nth-last-child(2)"))
    assert_gene_is_shown(browser, table[table["symbol"] == name].iloc[0])
    assert browser.run("(({ top, bottom }) => bottom > 100 && top < 700)(gene.getBoundingClientRect())")
    assert not browser.faults()


def test_a_gene_is_picked_by_the_keys_alone(browser, report):
    _, table, path = report
    browser.open(path)
    for _ in range(60):
        if browser.run("document.activeElement.id") != "volcano":
            browser.press("Tab")
    browser.press("ArrowRight", "ArrowRight", "ArrowRight", "ArrowLeft")
    assert_gene_is_shown(browser, table.iloc[2])
    for _ in range(60):
        if browser.run("document.activeElement.textContent") != table["symbol"][8]:
            browser.press("Tab")
    browser.press("Enter")
    assert_gene_is_shown(browser, table.iloc[8])
    browser.press("ArrowDown", "ArrowDown", "ArrowDown")
    assert_gene_is_shown(browser, table.iloc[11])
    assert browser.run("document.activeElement.textContent") == browser.texts(GENES)[1] == table["symbol"][11]


def test_each_name_is_tied_to_its_own_dot_and_only_calls_are_named(browser, report, tmp_path):
    _, table, path = report
    browser.open(path)
    for plot in ("volcano", "ma"):
        names = browser.texts(f"#{plot} .name text")
        assert len(names) >= 3
        starts = np.transpose([browser.attributes(f"#{plot} .name line", end) for end in ("x1", "y1")])
        close(starts, pixels_of(browser, plot, table.set_index("symbol").loc[names]), 0, atol=0.01)
    noise = study(200)
    noise.X = np.random.default_rng(0).normal(8, 1, noise.shape)
    browser.open(written(noise, tmp_path))
    assert cc.get.de_table(noise)["pvals_adj"].min() > 0.05
    assert browser.texts("#volcano .name text") == browser.texts(".gene h3")


def test_the_filter_takes_the_unrounded_effect(browser, tmp_path):
    adata = study(120)
    cc.tl.de(adata, "status", batch_key="batch", method="one_step", log_base=2)
    effects = cc.get.de_table(adata).set_index("names")["logfoldchanges"][["g0", "g1"]].to_numpy()
    adata.X[:, :2] += np.outer(adata.obs["status"] == "treated", [-0.9997, -1.0003] - effects)
    browser.open(written(adata, tmp_path, method="one_step", log_base=2))
    assert "(1 is twofold)" in browser.texts("#filter")[0]
    browser.type("[data-state=least]", "1")
    browser.type("#search", "g0 g1")
    assert browser.texts(GENES) == ["g1"]
    assert browser.texts("#found") == ["g0 was tested, and the filter hides it."]


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.parametrize("unit", [1, 1e-3])
def test_genes_with_one_name_missing_values_or_no_p_value(browser, tmp_path, unit):
    adata = study(120)
    adata.X = 8 + unit * (adata.X - 8)
    adata.X[:5, 1], adata.X[:, 2] = np.nan, 8
    adata.var_names = ["twin", "twin", *adata.var_names[2:]]
    browser.open(written(adata, tmp_path, batch_key=None, values="log"))
    table = cc.get.de_table(adata)
    browser.type("#search", "twin")
    for rank, (_, row) in enumerate(table[table["names"] == "twin"].iterrows()):
        browser.click(f"#genes tr:nth-child({rank + 1}) a")
        browser.load("Page.reload")
        column = np.argmin(np.abs(np.nanmean(adata.X[:, :2], axis=0) - row["means"]))
        expected = pd.Series(adata.X[:, column], adata.obs_names).dropna()
        shown = sample_values(browser)
        assert set(shown.index) == set(expected.index)
        close(shown["drawn"][expected.index], expected, 0, atol=np.ptp(expected) / 200)
        assert ("No value in 5 samples" in browser.texts("#gene li")) == (column == 1)
    browser.type("#search", "g2")
    assert browser.texts("#found")[0].startswith("g2 has no p-value")
    assert set(sample_values(browser)["hint"]) == {8}
    browser.type("#search", "")
    close(saved_genes(browser, tmp_path)["logfoldchanges"], table["logfoldchanges"].dropna(), 1e-5, atol=0)
    assert not browser.faults()


def test_along_a_number_the_samples_stand_at_their_values(browser, tmp_path):
    adata = study(120)
    browser.open(written(adata, tmp_path, "age"))
    shown = sample_values(browser).loc[adata.obs_names]
    close(scale(browser, "gene", "x")(shown["x"]), adata.obs["age"], 0, atol=1e-6)
    close(shown["hint"], adata.to_df("de_adjusted")[cc.get.de_table(adata)["names"][0]], 0, atol=0.00501)


def test_without_the_layer_a_gene_keeps_its_numbers(browser, report, tmp_path):
    adata, table, _ = report
    part = adata.copy()
    del part.layers["de_adjusted"]
    cc.report.write(part, tmp_path / "report.html")
    browser.open(tmp_path / "report.html")
    assert_gene_is_shown(browser, table.iloc[0])
    assert "layers['de_adjusted'] is missing" in browser.texts("#gene p")[0]
    assert not browser.faults()


def test_genes_that_are_only_in_raw_are_known_and_their_lack_of_values_is_told(browser, tmp_path):
    adata = counts(200)
    adata.X[:, 150] = 0
    adata.var["gene_name"], adata.var["mine"] = "other", [f"M{i}" for i in range(200)]
    adata.var.loc["g150", "mine"] = "M7"
    adata.raw = adata
    adata = adata[:, :50].copy()
    browser.open(written(adata, tmp_path, use_raw=True, gene_symbols="mine"))
    assert "no adjusted values of 149 tested genes" in browser.texts("#omissions")[0]
    lacking = 20 - len(browser.texts("#heatmap text.strong"))
    assert f"Left out for lack of values: {lacking} of the top genes" in browser.texts("#heatmap li")
    browser.type("#search", "M100")
    assert_gene_is_shown(browser, cc.get.de_table(adata, genes="g100").iloc[0])
    assert "not among the AnnData's var_names" in browser.texts("#gene p")[0]
    browser.type("#search", "M7")
    assert browser.texts("#found")[0].startswith("M7 (g150) was not tested")
    assert browser.texts("#gene-id") == ["g7"]


def test_a_gene_that_was_renamed_is_not_called_untested(browser, report, tmp_path):
    adata = report[0][3:].copy()
    adata.var_names = [*adata.var_names[:-1], "renamed"]
    cc.report.write(adata, tmp_path / "report.html")
    browser.open(tmp_path / "report.html")
    assert "No longer in the data: 3 samples" in browser.texts("#gene li")
    browser.type("#search", "renamed")
    assert browser.texts("#found") == ["No gene in this report is called “renamed”."]


def test_dates_and_other_bases_have_true_labels(browser, tmp_path):
    adata = study(120)
    adata.obs["date"] = np.resize([20240101, 20240108, 20240115], 48)
    browser.open(written(adata, tmp_path, "date", log_base=10))
    shown = sample_values(browser).loc[adata.obs_names]
    close(scale(browser, "gene", "x")(shown["x"]), adata.obs["date"], 0, atol=1e-3)
    assert {"20240101", "20240108", "20240115"} <= set(browser.texts("#heatmap li"))
    assert "log10 value" in browser.texts("#gene text")
    expected = adata.to_df("de_adjusted")[cc.get.de_table(adata)["names"][0]] * np.log10(2)
    close(shown["hint"], expected, 0, atol=0.00501)
