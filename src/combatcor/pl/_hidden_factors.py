from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._design.columns import factorize, in_memory, is_numeric
from .._engine.hidden import KIND
from .._messages import listing
from .._store.choice import resolve_key
from .._store.slots import keys_of, kind_of, read_entry
from .._store.studies import StoredStudy, has_studies, read_studies, refuse_abundance
from ._style import GUIDE, colors, finish, label_ticks, panels, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_FACTORS, _MOST_COLUMNS, _MOST_LEVELS = 8, 10, 12


def hidden_factors(
    adata: AnnData,
    key: str | None = None,
    *,
    cell_type: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool = False,
) -> list[Axes]:
    """Plot the hidden factors against the tested variable and the other ``obs`` columns, to tell what they are.

    The left panel has a point per sample and factor. The right one has the share of each factor's variance that a
    column explains (adjusted R²), for the tested variable and the columns that explain most. The eight strongest
    factors are shown.

    Parameters
    ----------
    adata
        An AnnData that has been through :func:`combatcor.pp.hidden_factors`, or a test with ``hidden``.
    key
        The ``key_added`` of that call. By default ``"hidden"`` or :ref:`the usual result <which-result>`, whichever
        has the later factors.
    cell_type
        The cell type, for a result of :func:`combatcor.tl.pseudobulk_de` that has several.
    ax
        Two axes to draw on, or one to split.
    show
        Call ``pyplot.show``.

    Examples
    --------
    >>> import combatcor as cc
    >>> adata = cc.datasets.simulate([[9, 3], [3, 9]], variance_effect="none", n_genes=1000)
    >>> cc.tl.de(adata, "group", hidden="auto")  # it is not told of the two batches
    >>> axes = cc.pl.hidden_factors(adata)
    """
    steps = keys_of(adata, KIND)
    if key is None:
        step = steps[0] if len(steps) == 1 else "hidden"
        key = resolve_key(adata, None, _has_factors if steps else has_studies, step=step)
        if key not in adata.uns:
            raise KeyError(
                f"There are several sets of factors. Pass `key`: {listing(steps)}."
                if steps
                else "There are no hidden factors. Run `pp.hidden_factors`, or `tl.de` with `hidden`."
            )
    if kind_of(adata.uns.get(key)) != KIND:
        studies = read_studies(adata, key, cell_type)
        refuse_abundance(adata, key, "a search for hidden factors")
        if len(studies) > 1:
            raise ValueError(f"Pass `cell_type`: {listing((stored.record.cell_type for stored in studies), 12)}.")
        return finish(draw_study_factors(studies[0], ax), show)
    if cell_type is not None:
        raise ValueError(f"uns[{key!r}] has no cell types. Leave out `cell_type`.")
    if key not in adata.obsm:
        raise KeyError(f"obsm[{key!r}] is missing. Run `pp.hidden_factors` again.")
    entry = read_entry(adata, key, KIND)
    factors, tested = np.asarray(adata.obsm[key]), list(entry["params"]["groupby"])
    return finish(_draw(factors, entry["shares"], in_memory(adata.obs), tested, ax), show)


def _has_factors(entry: Mapping[str, Any]) -> bool:
    return has_studies(entry) and "n_hidden" in entry["studies"]["0"]["params"]


def draw_study_factors(stored: StoredStudy, ax: Axes | Sequence[Axes] | None = None) -> list[Axes]:
    record, present = stored.record, stored.rows >= 0
    if "n_hidden" not in record.params:
        raise ValueError(f'uns[{stored.key!r}] has no hidden factors. Run the test with `hidden="auto"`.')
    design, used = record.design, np.vstack(record.hypothesis.contrasts).any(axis=0)
    names = [name for i in np.flatnonzero(used).tolist() for name, _ in design.parts(i) if name in design.sources]
    tested = list(dict.fromkeys(filter(None, [stored.params["groupby"], *names])))
    obs = in_memory(stored.holder.obs).iloc[stored.rows[present]].copy()
    for name, column in design.sources.items():  # as they were tested, whatever obs holds now
        values = column.values[present]
        obs[name] = pd.Categorical.from_codes(values, pd.Index(column.levels)) if column.levels else values
    factors = design.matrix[present, : int(record.params["n_hidden"])]
    return _draw(factors, record.params["hidden_shares"], obs, tested, ax)


def _draw(
    factors: Array, shares: Array, obs: pd.DataFrame, tested: list[str], ax: Axes | Sequence[Axes] | None
) -> list[Axes]:
    if not factors.shape[1]:
        raise ValueError("No hidden factor was found, so there is none to plot. To see one anyway, ask for 1.")
    title = "Hidden factors" + f", {_MOST_FACTORS} of {factors.shape[1]}" * (factors.shape[1] > _MOST_FACTORS)
    factors, tested = factors[:, :_MOST_FACTORS], [name for name in tested if name in obs]
    obs = obs.loc[:, ~obs.columns.duplicated()]
    left, right = panels(ax, 2)
    _draw_samples(left, factors, obs[tested[0]] if tested else None)
    left.set_xticks(range(factors.shape[1]), [f"{i + 1}\n{shares[i]:.0%}" for i in range(factors.shape[1])])
    left.set(xlabel="factor, and its share of the residual variance", ylabel="value, in SDs", title=title)

    table = explained(factors, obs)
    ranked = table.max(axis=1).sort_values(ascending=False, kind="stable").index
    table = table.loc[sorted(ranked, key=lambda name: name not in tested)[:_MOST_COLUMNS]]
    right.pcolormesh(table.to_numpy(), cmap="Blues", vmin=0, vmax=1, edgecolors="white")
    for (row, column), share in np.ndenumerate(table.to_numpy()):
        color = "white" if share > 0.6 else "black"
        right.text(column + 0.5, row + 0.5, f"{100 * share:.0f}", ha="center", va="center", color=color, size="small")
    labels = [str(name)[:24] + " (tested)" * (name in tested) for name in table.index]
    label_ticks(right.yaxis, np.arange(len(table)) + 0.5, labels or [""])
    right.set_xticks(np.arange(factors.shape[1]) + 0.5, [str(i + 1) for i in range(factors.shape[1])])
    right.set(xlabel="factor", title="Explained by each column, %", ylim=(max(len(table), 1), 0))
    right.spines[:].set_visible(False)
    right.tick_params(length=0)
    return [left, right]


def _draw_samples(axes: Axes, factors: Array, variable: pd.Series | None) -> None:
    """Draw each factor's samples side by side, by level; a number is cut at its quartiles."""
    if variable is not None and is_numeric(variable) and variable.nunique() > 4:
        variable = pd.qcut(variable.astype(float), 4, duplicates="drop", precision=2)
    codes, levels = (np.zeros(len(factors)), ("",)) if variable is None else factorize(variable)
    width, jitter = 0.8 / len(levels), np.random.default_rng(0).uniform(0.2, 0.8, (len(factors), 1))
    for code, (level, color) in enumerate(zip(levels, colors(len(levels)), strict=True)):
        x = np.arange(factors.shape[1]) - 0.4 + width * (code + jitter[codes == code])
        size = float(np.clip(800 / len(factors), 3, 16))
        axes.scatter(x, factors[codes == code], size, color=color, alpha=0.8, linewidths=0, label=text(level))
    axes.axhline(0, **GUIDE)
    if variable is not None and len(levels) <= _MOST_LEVELS:
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.11 * (high - low) * (1 + -(-len(levels) // 3)))  # room for the legend
        style = {"frameon": False, "fontsize": "small", "title_fontsize": "small", "columnspacing": 0.6}
        axes.legend(title=text(variable.name), loc="upper center", ncols=3, handletextpad=0.1, **style)


def explained(factors: Array, obs: pd.DataFrame) -> pd.DataFrame:
    """Give the adjusted R² of each factor on each column that varies, so that many levels are no advantage."""
    rows = {}
    for name, values in obs.items():
        if values.dtype.kind == "M" or is_numeric(values):
            numbers = (values - values.min()).dt.total_seconds() if values.dtype.kind == "M" else values
            x = numbers.to_numpy(np.float64, na_value=np.nan)
            known = np.isfinite(x)
            basis = (x[known] - x[known].mean())[:, None] if known.any() else np.empty((0, 1))
            df = int(known.any() and np.ptp(x[known]) > 0)
        else:
            try:
                codes, levels = factorize(values)
            except TypeError:  # lists and the like are no labels
                continue
            known, df = codes >= 0, len(levels) - 1
            basis = codes[known, None] == np.arange(len(levels))
        if 0 < df < 0.8 * known.sum() - 1:
            y = factors[known] - factors[known].mean(axis=0)
            share = np.sum((basis.T @ y) ** 2 / np.sum(basis**2, axis=0)[:, None], axis=0) / np.sum(y**2, axis=0)
            rows[name] = np.clip(1 - (1 - share) * (len(y) - 1) / (len(y) - 1 - df), 0, 1)
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=range(factors.shape[1]), dtype=float)
