"""What a result's numbers are called, in plots, the report and the workbook."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._store.studies import is_abundance

_LOG2 = "log2 fold change"


def _kind(params: Mapping[str, Any]) -> str:
    """Give the kind of values that were tested. The single steps take logs, and do not record it."""
    return str(params.get("values", "counts" if "sample_key" in params else "log"))


def _in_log2(params: Mapping[str, Any]) -> bool:
    return _kind(params) != "log" or bool(params.get("log_base")) or params["log2_factor"] != 1


def effect_name(params: Mapping[str, Any]) -> str:
    if params.get("log_base_origin") == "scaled":
        name = "difference in SDs"
    elif _kind(params) == "beta":
        name = "difference in M-value"
    else:
        name = _LOG2 if _in_log2(params) else "log fold change"  # in the base of the user's logs
    # A contrast of coefficients may weight a slope by any number of units.
    return f"{name} per unit" if params.get("slope") and params["groupby"] is not None else name


def value_name(params: Mapping[str, Any]) -> str:
    if is_abundance(params):
        return "log2 cells per million"
    if _kind(params) == "log" and params.get("log2_factor", 1) != 1:  # effects are converted to log2, and values not
        base = np.exp2(params["log2_factor"])
        return "ln value" if np.isclose(base, np.e) else f"log{base:g} value"
    return {"counts": "log2 CPM", "log": "log value", "beta": "M-value"}.get(_kind(params), "log2 value")


def adjusted_name(params: Mapping[str, Any]) -> str:
    """Give the unit of the adjusted layer."""
    if _kind(params) == "beta":
        return "proportion"
    return "log2 value" if params.get("log2_factor", 1) != 1 else value_name(params)


def feature_name(params: Mapping[str, Any]) -> str:
    """Say what a result's rows are."""
    return "cell type" if is_abundance(params) else "gene"


def threshold_of(params: Mapping[str, Any]) -> float:
    """Give the size of effect that the test asked genes to exceed; 0 for the ordinary test."""
    return float(params.get("min_lfc") or 0)


def threshold_claim(params: Mapping[str, Any]) -> str:
    """Give the words that follow "differ" in a test against a threshold; none in the ordinary test."""
    threshold = threshold_of(params)
    if not threshold:
        return ""
    if effect_name(params) == _LOG2:
        return f"by more than {np.exp2(threshold):.3g}-fold ({threshold:.3g} in log2)"
    return f"by more than {threshold:.3g} ({effect_name(params)})"
