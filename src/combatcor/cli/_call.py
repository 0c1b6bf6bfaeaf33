"""From the options of ``combatcor run`` to one call."""

from __future__ import annotations

import re
from argparse import Namespace
from dataclasses import fields, replace
from typing import Any

import numpy as np
from anndata import AnnData

from .. import get, tl
from .._design.columns import Column, factorize, series
from .._design.formula import as_names, formula_columns, is_formula, join_covariates
from .._design.named import named_contrasts
from .._engine.methods import AUTO, PUBLISHED
from .._engine.request import Request
from .._matrix.access import get_matrix, source_of, var_of
from .._matrix.scale import look_at
from ._contrasts import read_contrasts
from ._controls import TRUTH, control_mask


def model_options(args: Namespace) -> dict[str, Any]:
    """Give those arguments of the ``Request`` that need no data, and refuse options that do not go together."""
    if args.cell_type and not args.sample_key:
        raise ValueError("--cell-type needs --sample-key, the column that says which sample a cell is from.")
    if (args.min_pct or args.n_cells_key) and not args.sample_key:
        raise ValueError("--min-pct and --n-cells are for cells and their sums, so they need --sample-key.")
    if args.sample_key and args.values not in ("auto", "counts"):
        raise ValueError(
            "--sample-key sums counts, so it does not go with --values. Name them with --layer or --use-raw."
        )
    if args.sample_key and args.log_base is not None:
        raise ValueError("--sample-key sums counts, so it does not go with --log-base.")
    if args.adjusted_counts and (args.sample_key or args.use_raw or args.mask_obs or len(args.batch or ()) != 1):
        raise ValueError(
            "--adjusted-counts needs one --batch, and goes with none of --sample-key, --use-raw, --mask-obs."
        )
    parts = [" ".join(words) if is_formula(words[0]) else words for words in args.covariates or ()]
    covariates = join_covariates(parts)
    groupby, contrast = read_contrasts(args, [*(args.batch or ()), *(args.subject or ()), *formula_columns(covariates)])
    as_given = {field.name: getattr(args, field.name) for field in fields(Request) if hasattr(args, field.name)}
    return as_given | {
        "groupby": one_or_list(groupby),
        "batch_key": one_or_list(args.batch),
        "subject_key": one_or_list(args.subject),
        "covariates": covariates,
        "contrast": contrast,
    }


def one_or_list(items: list[Any] | None) -> Any:
    return None if not items else items[0] if len(items) == 1 else items


def model_columns(args: Namespace, options: dict[str, Any]) -> list[str]:
    named = [*as_names(options["groupby"]), args.interaction, args.weights, args.size_factors]
    return [*filter(None, named), *(args.batch or ()), *(args.subject or ()), *formula_columns(options["covariates"])]


def analyse(adata: AnnData, args: Namespace, options: dict[str, Any]) -> tuple[AnnData, str]:
    """Make the call. Give the AnnData of samples that holds the result, and the result's key."""
    options = options | {"layer": args.layer, "use_raw": args.use_raw, "gene_symbols": args.gene_symbols}
    options["mask_obs"] = chosen_samples(adata, args)
    if (args.xlsx or not args.no_report) and isinstance(options["groupby"], str):
        _check_report_fits(adata, options["groupby"], options["mask_obs"])
    if args.controls is not None:
        source = source_of(args.layer, args.use_raw)
        get_matrix(adata, source)  # which says so if there is no `raw`
        options["controls"] = control_mask(var_of(adata, source), args.controls, args.gene_symbols)
    if args.sample_key is None:
        options["method"] = args.method or _default_method(adata, args, options)
        tl.de(adata, values=args.values, log_base=args.log_base, **options)
        return adata, "de"
    cells = {"sample_key": one_or_list(args.sample_key), "cell_type_key": args.cell_type, "min_cells": args.min_cells}
    tl.pseudobulk_de(adata, min_pct=args.min_pct, n_cells_key=args.n_cells_key, **cells, **options)
    return samples_of(adata, "pseudobulk_de"), "pseudobulk_de"


def samples_of(adata: AnnData, key: str) -> AnnData:
    """Give the small AnnData that a result keeps, with the notes on reading the files."""
    sums = get.pseudobulk(adata, key)
    sums.uns.update({name: entry for name, entry in adata.uns.items() if name.startswith("combatcor_")})
    return sums


def _check_report_fits(adata: AnnData, groupby: str, mask: Any) -> None:
    from ..report._size import check_groups

    if groupby in adata.obs and adata.obs[groupby].dtype.kind == "O":  # numbers may stand for a slope
        check_groups((adata.obs[groupby] if mask is None else adata.obs[groupby][mask]).nunique())


def mark_factors(adata: AnnData, options: dict[str, Any]) -> None:
    """Make categories of the numbered columns that the analysis took for labels, so that later steps do too."""
    for name in replace(Request.of({"adata": adata, **options}), covariates=()).factor_columns:
        adata.obs[name] = adata.obs[name].astype("category")


def preserved(args: Namespace, options: dict[str, Any]) -> Any:
    """Give the terms that a correction must keep."""
    names = [*as_names(options["groupby"]), *as_names(args.interaction)]
    product = ["~ " + ":".join(f"`{name}`" for name in names)] if len(names) > 1 else []
    # Without their main effects, the combinations of several columns need not all have samples.
    main_effects = [] if isinstance(options["groupby"], list) else names
    return join_covariates([options["covariates"], *product], main_effects=main_effects, without=args.batch or ())


def _default_method(adata: AnnData, args: Namespace, options: dict[str, Any]) -> str:
    """Keep the published method for plain log values with one batch variable, as pipelines rely on it."""
    if len(args.batch or ()) != 1 or args.subject or args.weights or args.equal_var is False:
        return AUTO
    if args.hidden or args.controls or args.gene_sets:
        return AUTO
    if isinstance(options["groupby"], list) or named_contrasts(options["contrast"]):
        return AUTO
    if args.log_base is not None:
        return PUBLISHED.name
    matrix = get_matrix(adata, source_of(args.layer, args.use_raw))
    kinds = look_at(matrix).fits if args.values == "auto" else (args.values,)
    return PUBLISHED.name if kinds[:1] == ("log",) else AUTO


def chosen_samples(adata: AnnData, args: Namespace) -> np.ndarray | None:
    return np.all([_mask(adata, rule) for rule in args.mask_obs], axis=0) if args.mask_obs else None


def _mask(adata: AnnData, rule: str) -> np.ndarray:
    parts = None if rule in adata.obs else re.fullmatch(r"(.+?)\s*(!?)==?\s*(.+)", rule)
    by_name = parts and parts[1] == "sample" and "sample" not in adata.obs
    codes, levels = factorize(adata.obs_names.to_series() if by_name else series(adata, parts[1] if parts else rule))
    if parts:
        column = Column(parts[1], codes, levels)
        named = [parts[3]] if parts[3] in levels else parts[3].split(",")
        chosen = [-1 if name == "NA" and name not in levels else column.find(name) for name in map(str.strip, named)]
        return np.isin(codes, chosen) != bool(parts[2])
    if (codes < 0).any() or any(level.lower() not in TRUTH for level in levels):
        raise ValueError(f"--mask-obs needs a column of TRUE and FALSE, or a rule such as '{rule}!={levels[0]}'.")
    return np.array([TRUTH[level.lower()] for level in levels])[codes]
