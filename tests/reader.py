"""What a reader takes from the report: the numbers in its tables, and the places of dots, by the axes' own labels."""

import re

import numpy as np
import pandas as pd

import combatcor as cc

from helpers import close, ignoring

GENES = "#genes td:first-child"


def written(adata, folder, groupby="status", **options):
    with ignoring(""):
        cc.tl.de(adata, groupby, **{"batch_key": "batch", **options})
    cc.report.write(adata, folder / "report.html")
    return folder / "report.html"


def numbers(text):
    return [float(number) for number in re.findall(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e-?\d+)?", text.replace("−", "-"))]


def saved_genes(browser, folder):
    path = browser.download("#genes [data-format=tsv]", folder)
    table = pd.read_table(path)
    path.unlink()
    return table


def scale(browser, plot, axis):
    """Give the line from pixels to values that an axis's labels make. Those of y stand 4 pixels below their value."""
    anchor, shift = ("middle", 0) if axis == "x" else ("end", 4)
    labels = f"#{plot} > svg > text[text-anchor={anchor}][{axis}]"
    pairs = zip(browser.attributes(labels, axis), browser.texts(labels), strict=True)
    pixels, values = np.array([pair for pair in pairs if re.fullmatch(r"-?[\d.]+", pair[1])], dtype=float).T
    return np.polynomial.Polynomial.fit(pixels - shift, values, 1).convert()


def _values(browser, plot, pixels):
    x, y = np.reshape(np.array(pixels, dtype=float), (-1, 2)).T
    return np.column_stack([scale(browser, plot, "x")(x), scale(browser, plot, "y")(y)])


def places(browser, plot, selector):
    """Give the values at the centres of circles."""
    centres = [browser.attributes(f"#{plot} {selector}", name) for name in ("cx", "cy")]
    return _values(browser, plot, np.transpose(centres))


def dots(browser, plot):
    """Give the pixels of the grey, the blue and the orange dots."""
    paths = browser.attributes(f"#{plot} .dots", "d")
    return [np.array(re.findall(r"M(\d+) (\d+)", path), dtype=float).reshape(-1, 2) for path in paths]


def pixels_of(browser, plot, rows):
    """Give where some rows of the table belong in a plot."""
    effect = rows["logfoldchanges"]
    values = (effect, -np.log10(rows["pvals"])) if plot == "volcano" else (rows["means"], effect)
    lines = [scale(browser, plot, axis).coef for axis in "xy"]
    return np.column_stack([(value - start) / slope for value, (start, slope) in zip(values, lines, strict=True)])


def on_screen(browser, plot, rows):
    """Scroll to a plot, and give where the first of the rows is in the window."""
    browser.centre(f"#{plot} > svg")
    left, top = browser.run(
        f"(({{ x, y }}) => [x, y])(document.querySelector('#{plot} > svg').getBoundingClientRect())"
    )
    x, y = pixels_of(browser, plot, rows)[0]
    return {"x": left + x, "y": top + y}


def in_window(browser, selector):
    top = browser.run(f"document.querySelector({selector!r}).getBoundingClientRect().top")
    return 0 <= top < 700


def sample_values(browser):
    """Give each sample's value as its hint has it, and as its point lies on the axis."""
    names, values = zip(*(hint.split("\n")[0].rsplit(": ", 1) for hint in browser.texts("#gene title")), strict=True)
    x, y = np.array([numbers(path[1:].split("m")[0]) for path in browser.attributes("#gene > svg > path", "d")]).T
    drawn = scale(browser, "gene", "y")(y)
    return pd.DataFrame({"hint": np.array(values, dtype=float), "drawn": drawn, "x": x, "y": y}, names)


def assert_gene_is_shown(browser, row):
    """The page's gene is that of a row of the table: by name, in words, and in both plots."""
    assert browser.texts(".gene h3") == [row.get("symbol", row["names"])]
    (words,) = browser.texts("#gene-result")
    effect, low, high, p, fdr = numbers(words)
    close([effect, low, high], row[["logfoldchanges", "ci_low", "ci_high"]].astype(float), 0, atol=0.00501)
    close([p, fdr], row[["pvals", "pvals_adj"]].astype(float), 0.05, atol=0)
    call = "Does not pass" if row["pvals_adj"] >= 0.05 else "Up" if row["logfoldchanges"] > 0 else "Down"
    assert words.startswith(call)
    close(places(browser, "volcano", ".picked")[0], [row["logfoldchanges"], -np.log10(row["pvals"])], 0, atol=1e-4)
    close(places(browser, "ma", ".picked")[0], [row["means"], row["logfoldchanges"]], 0, atol=1e-4)


def printed(browser, *selectors):
    """Print, and give the texts that the page had on paper."""
    browser.run("addEventListener('beforeprint', () => (window.copy = document.body.cloneNode(true)), { once: true })")
    browser.send("Page.printToPDF", pageRanges="1")
    return [browser.run(f"[...copy.querySelectorAll({s!r})].map((node) => node.textContent)") for s in selectors]
