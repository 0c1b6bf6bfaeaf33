"""``report.html``: one file, with its figures inside it."""

import base64
import io
import platform
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import pandas as pd

from .. import pl
from ._analysis import Analysis
from ._methods_text import methods_text

_PACKAGES = ("combatcor", "anndata", "numpy", "scipy", "pandas", "formulaic", "statsmodels", "matplotlib")
_TOP_COLUMNS = {
    "names": "gene",
    "logfoldchanges": "log fold change",
    "ci_low": "95% from",
    "ci_high": "to",
    "pvals": "p",
    "pvals_adj": "FDR",
    "means": "mean",
}


def comparisons(analysis: Analysis) -> Iterator[tuple[str, dict[str, Any], pd.DataFrame]]:
    """Yield the title of each comparison, the arguments that select it, and its rows."""
    table, groupby = analysis.table, analysis.args.groupby
    by = list(table.columns.intersection(["cell_type", "group"]))
    for labels, rows in table.groupby(by, observed=True, sort=False):
        chosen = dict(zip(by, labels, strict=True))
        title = f"{chosen['group']} against {analysis.params['reference']}"
        title = f"Slope of {groupby}" if chosen["group"] == groupby else title
        yield (f"{chosen['cell_type']}, {title}" if "cell_type" in chosen else title), chosen, rows


def render(analysis: Analysis, messages: list[str]) -> str:
    from jinja2 import Environment, StrictUndefined

    adata, args, entry = analysis.adata, analysis.args, analysis.adata.uns[analysis.key]
    results = [
        {
            "title": title,
            "called": int((rows["pvals_adj"] < 0.05).sum()),
            "tested": int(rows["pvals"].count()),
            "volcano": _figure(partial(pl.volcano, adata, analysis.key, **chosen), 1)
            if rows["pvals"].count()
            else None,
            "top": rows.head(15)[list(_TOP_COLUMNS)].rename(columns=_TOP_COLUMNS),
        }
        for title, chosen, rows in comparisons(analysis)
    ]
    methods, references = methods_text(analysis)
    source = (files(__package__) / "report.html.jinja").read_text(encoding="utf-8")
    return (
        Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
        .from_string(source)
        .render(
            args=args,
            method=analysis.method,
            shape=adata.shape,
            params=analysis.params,
            messages=messages,
            diagnoses=analysis.diagnoses,
            figures=_figures(analysis),
            design=_design_table(analysis),
            results=results,
            left_out=entry.get("left_out", pd.DataFrame()),
            methods=methods,
            references=references,
            versions={"Python": platform.python_version()} | {name: version(name) for name in _PACKAGES},
        )
    )


def _samples(analysis: Analysis) -> Any:
    """Give one row per sample; pseudobulk has one per cell type too."""
    adata, key = analysis.adata, analysis.args.sample_key
    return adata if key is None else adata[~adata.obs[key].duplicated().to_numpy()]


def _design_table(analysis: Analysis) -> pd.DataFrame:
    values = _samples(analysis).obs[analysis.args.groupby]
    summary = values.value_counts(sort=False) if _is_factor(values) else values.describe()
    return summary.rename_axis(analysis.args.groupby).reset_index(name="samples" if _is_factor(values) else "value")


def _is_factor(values: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(values) or values.nunique() <= 2


def _figures(analysis: Analysis) -> dict[str, str]:
    adata, args = analysis.adata, analysis.args
    plots: dict[str, tuple[Callable[..., object], int]] = {"pvalues": (partial(pl.pvalues, adata, analysis.key), 2)}
    if args.batch:
        plots["design"] = partial(pl.design, _samples(analysis), args.groupby, args.batch), 1
    if analysis.key == "pb_test":
        plots["sigma"] = partial(pl.sigma, adata, "pb_test"), 1
    if analysis.corrected:
        groups = adata.obs[args.groupby]
        plots["sigma"] = partial(pl.sigma, adata), 1
        if adata.var["combat_cor_adjusted"].sum() > 1:
            plots["pca"] = (
                partial(pl.pca, adata, args.groupby if _is_factor(groups) and groups.nunique() <= 8 else None),
                2,
            )
        if analysis.method != "nygaard":
            plots["priors"] = partial(pl.priors, adata), 2
    if "" in analysis.diagnoses:
        plots |= {"calibration": (partial(pl.calibration, adata), 2), "zeta": (partial(pl.zeta, adata), 2)}
    return {name: _figure(*plot) for name, plot in plots.items()}


def _figure(draw: Callable[..., object], n_panels: int) -> str:
    """Draw without pyplot, so that no display is needed, and give the PNG as a data URL."""
    from matplotlib.figure import Figure

    figure, png = Figure(figsize=(4.8 * n_panels, 3.7), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots(1, n_panels))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # glyphs that the font lacks
        figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
