"""Write the manual's pictures to docs/figures. The screenshot of the report needs chromium on PATH."""

import base64
import shutil
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import combatcor as cc

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from chromium import Browser

FOLDER = Path(__file__).parents[1] / "docs" / "figures"
METHODS = {
    "naive": ("ComBat, then\na naive test", "#D55E00"),
    "combat_cor": ("ComBat+Cor", "#777777"),
    "calibrated": ("The default", "#0072B2"),
}
KNOWN_GENES = ["DUSP1", "KLF15", "PER1", "TSC22D3", "CRISPLD2"]


def overview(path: Path) -> None:
    """Draw what `combatcor demo` finds."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, "-m", "combatcor", "demo", "--out", folder], check=True, capture_output=True)
        bladder, airway = (cc.io.read(Path(folder, name, "adjusted.h5ad")) for name in (".", "airway"))

    figure = Figure(figsize=(13, 3.8), layout="constrained")
    batches, genes, pathways = figure.subfigures(1, 3, width_ratios=[1, 1, 1.45], wspace=0.03)
    batches.suptitle("Bladder: uneven batches", fontweight="bold")
    false_alarms(bladder, batches.subplots())
    genes.suptitle("Airway: counts of four donors", fontweight="bold")
    cc.pl.volcano(airway, "de", genes=KNOWN_GENES, ax=genes.subplots()).set_title("")
    pathways.suptitle("Airway: pathways", fontweight="bold")
    cc.pl.gene_sets(airway, "de", n_sets=7, ax=pathways.subplots()).set(title="", xlabel="Evidence (t)")
    figure.savefig(path, dpi=110)


def false_alarms(adata: AnnData, ax: Axes) -> None:
    labels, colors = zip(*METHODS.values(), strict=True)
    rates = 100 * cc.get.diagnosis(adata).methods.loc[list(METHODS), "false_positive_rate"]
    ax.bar_label(ax.bar(labels, rates, 0.62, color=colors), fmt="%.1f%%", label_type="center", color="white")
    ax.axhline(5, color="#333333", linestyle="--", linewidth=1)
    ax.set_yticks([0, 5, 10], ["0%", "aim: 5%", "10%"])
    ax.set_ylabel("False alarms, in a simulation")
    ax.spines[["top", "right"]].set_visible(False)


def report(path: Path) -> None:
    if not (chromium := shutil.which("chromium")):
        sys.exit(f"{path.name} needs chromium on PATH.")
    adata = cc.datasets.bladder()
    with warnings.catch_warnings(action="ignore", category=cc.AnalysisWarning):  # the report shows them
        cc.tl.de(adata, "status", batch_key="batch")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        cc.report.write(adata, page := Path(folder, "report.html"))
        browser = Browser(chromium, Path(folder, "profile"))
        browser.open(page, 1200)
        height = browser.run("document.getElementById('genes').offsetTop")
        area = {"x": 0, "y": 0, "width": 1200, "height": height - 4, "scale": 1}
        picture = browser.send("Page.captureScreenshot", clip=area, captureBeyondViewport=True)
        browser.close()
    path.write_bytes(base64.b64decode(picture["data"]))


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for draw in (overview, report):
        draw(target := FOLDER / f"{draw.__name__}.png")
        Image.open(target).convert("RGB").quantize(256, Image.Quantize.MEDIANCUT).save(target, optimize=True)
