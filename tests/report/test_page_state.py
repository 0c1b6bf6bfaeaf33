"""The page shows what its controls say, whatever the way by which the reader came to it."""

import pytest

import combatcor as cc

from helpers import study
from reader import GENES, assert_gene_is_shown, in_window, written

MENU = "[data-state=comparison]"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    adata = study(300)
    adata.obs["dose"] = adata.obs["dose"].replace({"d21": "d21 & #1=50%+"})
    adata.X[:, :90] += (adata.obs["dose"].factorize()[0] * 0.9)[:, None]
    return adata, written(adata, tmp_path_factory.mktemp("state"), "dose", pairwise=True)


def view(browser):
    """Give the controls, and what they govern."""
    controls = "[...document.querySelectorAll('input, select')].map((node) => [node.value, node.checked])"
    shown = "h2, #genes :is(td, .count, [aria-sort]), .gene :is(h3, p), #volcano li, #heatmap text, #effects td"
    return browser.run(controls), browser.texts(shown), browser.attributes(".dots", "d"), browser.run("document.title")


def explore(browser):
    """Make one choice after another. Give the view before each, and after the last."""
    steps = [
        lambda: browser.choose(MENU, "d21 & #1=50%+ against d7"),
        lambda: [browser.type("[data-state=least]", text) for text in ("0", "0.5")],
        lambda: browser.click("[data-state=called]"),
        lambda: browser.click("#sort-mean"),
        lambda: [browser.type("#search", text) for text in ("g1", "g")],
        lambda: browser.click("#genes .next"),
        lambda: browser.click("#genes tr:nth-child(4) a"),
    ]
    views = [view(browser)]
    for step in steps:
        step()
        views.append(view(browser))
        assert views[-1] != views[-2]
    return views


def test_back_undoes_each_choice_and_forward_redoes_it(browser, report):
    browser.open(report[1])
    views = explore(browser)
    for expected in views[-2::-1]:
        browser.back()
        assert view(browser) == expected
    for expected in views[1:]:
        browser.back(1)
        assert view(browser) == expected
    assert not browser.faults()


def test_leaving_a_reload_and_a_link_keep_the_view(browser, report):
    adata, path = report
    browser.open(path)
    expected, link = explore(browser)[-1], browser.run("location.hash")
    table = cc.get.de_table(adata, group="d21 & #1=50%+", reference="d7")
    table = table.query("pvals_adj < 0.05 and abs(logfoldchanges) >= 0.5").sort_values("means", ascending=False)
    assert browser.texts(GENES) == list(table["names"][10:20])
    assert browser.texts("#results") == ["Results: d21 & #1=50%+ against d7"]
    assert_gene_is_shown(browser, table.iloc[13])

    top = browser.run("scrollY")
    browser.leave()
    browser.back()
    assert (view(browser), browser.run("scrollY")) == (expected, top)
    browser.load("Page.reload")
    assert (view(browser), browser.run("scrollY")) == (expected, top)
    browser.open(path, link=link)
    assert view(browser) == expected
    assert in_window(browser, "#results")
    assert not browser.faults()


def test_the_sections_links_keep_the_choices(browser, report):
    browser.open(report[1])
    expected = explore(browser)[-1]
    browser.click("nav a[href='#diagnosis']")
    assert in_window(browser, "#diagnosis")
    browser.open(report[1], link=browser.run("location.hash"))
    assert view(browser) == expected
    assert in_window(browser, "#diagnosis")
    browser.open(report[1], link="#samples")
    assert in_window(browser, "#samples")


def test_a_link_to_what_is_not_there_says_so(browser, report):
    browser.open(report[1])
    first = view(browser)
    browser.open(report[1], link="#comparison=x+against+y&gene=nope&page=-3&sort=__proto__&least=0x1&junk=%")
    assert browser.texts("#strays") == ["The link names “x against y” and “nope”, which this report does not have."]
    assert view(browser) == first
    assert not browser.faults()
