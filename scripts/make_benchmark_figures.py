"""Draw the pictures of the two benchmark pages from those pages' own tables, into docs/figures."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

DOCS = Path(__file__).parents[1] / "docs"
OURS = "#0072B2"
MARKS = {"voom": ("#D55E00", "^"), "edgeR": ("#009E73", "s"), "DESeq2": ("#CC79A7", "D"), "combatcor": (OURS, "o")}


def table_under(page: str, heading: str) -> pd.DataFrame:
    """Read the first table below a heading, with its first column as the index."""
    below = (DOCS / page).read_text(encoding="utf-8").split(f"# {heading}\n", 1)[1]
    lines = re.findall(r"(?:^\|.*\n)+", below, flags=re.MULTILINE)[0].splitlines()
    header, _, *rows = ([re.sub(r"[`*]", "", cell).strip() for cell in line.strip("|").split("|")] for line in lines)
    return pd.DataFrame(rows, columns=header).set_index(header[0])


def error_rates(path: Path) -> None:
    headings = (
        "Independent samples",
        "Studies that were held out",
        "Repeated samples",
        "Held out, with repeated samples",
    )
    table = pd.concat([table_under("error-rates.md", heading) for heading in headings])
    figure, rows = Figure(figsize=(9, 11.5), layout="constrained"), np.arange(len(table))
    of_fdr, of_power = figure.subplots(1, 2, sharey=True)
    for tool, (color, marker) in MARKS.items():
        fdr, power = table[tool].str.extract(r"([\d.]+) \((\d+)\)").astype(float).to_numpy().T
        style = {"marker": marker, "edgecolors": color, "facecolors": color if color == OURS else "none"}
        of_fdr.scatter(fdr, rows, label=tool, **style)
        of_power.scatter(power, rows, **style)
    of_fdr.axvline(5, color="#333333", linestyle="--", linewidth=1)
    of_fdr.set_xscale("function", functions=(lambda x: np.sqrt(np.abs(x)), np.square))
    of_fdr.set(xlim=(0, None), xticks=[0, 1, 5, 10, 20, 40, 60], xlabel="False calls, % (the aim is 5)")
    of_fdr.set_yticks(rows, table.index)
    of_fdr.set_ylim(len(table), -1)
    of_power.set(xlim=(0, 102), xlabel="Changed genes found, %")
    for ax in (of_fdr, of_power):
        ax.grid(axis="y", color="#E8E8E8")
        ax.set_axisbelow(True)
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=len(MARKS), frameon=False, reverse=True)
    figure.savefig(path, dpi=100)


def speed(path: Path) -> None:
    table = pd.concat([table_under("speed.md", heading) for heading in ("Beside other tools", "Other analyses")])
    ratios = table["Ratio"].str.replace(r"[,×]", "", regex=True).astype(float)
    figure = Figure(figsize=(9, 0.42 * len(table) + 0.8), layout="constrained")
    ax, rows = figure.subplots(), np.arange(len(table))
    ax.bar_label(ax.barh(rows, ratios - 1, 0.6, left=1, color=OURS), table["Ratio"], padding=4)
    ax.set_yticks(rows, [f"{work}\n{peer}" for work, peer in table["Peer"].items()], fontsize=8)
    ax.axvline(1, color="#333333", linewidth=1)
    ax.set(xscale="log", xlim=(min(1, ratios.min() / 1.5), 2 * ratios.max()), xlabel="The peer's time, over ours")
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    error_rates(DOCS / "figures" / "error-rates.png")
    speed(DOCS / "figures" / "speed.png")
