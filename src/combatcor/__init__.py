"""Differential expression across batches, with p-values that account for the batch correction."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

if _TYPE_CHECKING:
    from . import datasets, get, io, pl, pp, report, tl
    from ._messages import AnalysisWarning

__version__ = "0.3.0"
__all__ = ["AnalysisWarning", "datasets", "get", "io", "pl", "pp", "report", "tl"]


def __getattr__(name: str) -> _Any:
    # Namespaces load on first use, so that `combatcor --help` does not wait for anndata.
    if name == "AnalysisWarning":
        return _import_module("._messages", __name__).AnalysisWarning
    if name in __all__:
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
