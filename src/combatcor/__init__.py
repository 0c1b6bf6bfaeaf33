"""Differential expression across batches, with p-values that account for the batch correction."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from . import datasets, get, io, pl, pp, tl

__version__ = "0.1.0"
__all__ = ["datasets", "get", "io", "pl", "pp", "tl"]


def __getattr__(name: str) -> _ModuleType:
    # Namespaces load on first use, so that `combatcor --help` does not wait for anndata.
    if name in __all__:
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
