"""Which stored result a call means. Every reader asks here, so that with no ``key`` all take the same one."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from .._messages import listing, warn
from .lineage import derived_from, is_outdated, read_derived
from .slots import keys_of, kind_of, order_of, read_entry
from .studies import is_abundance

#: The tests' default keys. Of entries that do not say when they were stored, the first counts as the latest.
_USUAL = ("gls_de", "de", "pseudobulk_de", "pb_test", "abundance")
#: The results that a reader may as well have meant, when one of these is taken.
_RIVALS = {"de": ("gls_de", "pseudobulk_de"), "pseudobulk_de": ("de",)}
_DIAGNOSIS = "diagnose"

Suits = Callable[[Mapping[str, Any]], bool]


def _results(adata: AnnData) -> list[str]:
    """Name the tests, without the copies that the command line makes of one."""
    tests = keys_of(adata, "test")
    return [key for key in tests if adata.uns[key].get("copy_of") not in tests]


def _usual(adata: AnnData, keys: list[str]) -> str | None:
    """The rule: the latest result under a default key, or else the only one. Genes come before numbers of cells."""
    keys = [key for key in keys if not is_abundance(adata.uns[key]["params"])] or keys
    usual = [key for key in _USUAL if key in keys]
    if "gls_de" in usual:  # programs rely on reading it after the other single tests
        usual = [key for key in usual if key in ("gls_de", "de")]
    if usual:
        return max(usual, key=lambda key: order_of(adata.uns[key]))
    return keys[0] if len(keys) == 1 else None


def resolve_key(
    adata: AnnData, key: str | None, suits: Suits | None = None, *, step: str | None = None, otherwise: str = "de"
) -> str:
    """Name the result that is meant. A copy stands for its original, while that is unchanged.

    A reader that needs more than a table says which results suit it, and the user is told if it must take another than
    the rest. One that can also show a single step names that step's default key, and gets the later of the two.
    ``otherwise`` is the key to look for, and so to name in the error, if there is nothing to read.
    """
    results = _results(adata)
    if key is not None:
        if key in results or key not in keys_of(adata, "test"):
            return key
        original = str(adata.uns[key]["copy_of"])
        read_derived(adata, key, "test", f"Leave out `key`, or pass `key={original!r}`.")
        return original

    usual, suitable = _usual(adata, results), [name for name in results if suits is None or suits(adata.uns[name])]
    if step is not None:
        is_later = usual is not None and (
            step not in adata.uns or order_of(adata.uns[usual]) > order_of(adata.uns[step])
        )
        if not (is_later and usual in suitable):
            tested = adata.uns[usual]["params"].get("key") if is_later and step == "combat_cor" else None
            if tested in keys_of(adata, "correction"):
                return str(tested)
            if step in adata.uns:
                return step
    if usual in suitable:
        if rivals := [name for name in _RIVALS.get(usual, ()) if name in suitable]:
            warn(f"This takes the latest result, {usual!r}, and not {listing(rivals)}. Pass `key` to choose.")
        return usual
    if (key := _usual(adata, suitable)) is None and suitable:
        raise KeyError(f"There are several results. Pass `key`: {listing(suitable, 12)}.")
    if usual is not None and suitable:
        warn(f"This shows {key!r}. The tables take {usual!r}, which lacks what is needed here. Pass `key` to choose.")
    return key or step or ("gls_de" if suits is None else otherwise)


def abundance_keys(adata: AnnData) -> list[str]:
    return [name for name in keys_of(adata, "test") if is_abundance(adata.uns[name]["params"])]


def abundance_key(adata: AnnData, key: str | None) -> str:
    """Name the test of numbers of cells that is meant."""
    if not (tests := abundance_keys(adata)):
        raise KeyError("There is no test of numbers of cells. Run `tl.abundance` first.")
    if (key := key or _usual(adata, tests)) not in tests:
        raise KeyError(f"Pass the `key` of a result of `tl.abundance`: {listing(tests, 12)}.")
    return str(key)


def abundance_beside(adata: AnnData, key: str) -> str | None:
    """Name the latest test of numbers of cells that has the ``groupby`` and the samples of a test of genes."""

    def question(name: str) -> tuple[object, list[str]]:
        params = read_entry(adata, name, "test")["params"]
        return params["groupby"], np.ravel(params.get("sample_key", [])).tolist()

    _, sample_keys = asked = question(key)
    alike = [name for name in abundance_keys(adata) if sample_keys and question(name) == asked]
    return max(alike, key=lambda name: order_of(adata.uns[name]), default=None)


def diagnosis_key(adata: AnnData, key: str | None) -> str:
    """Name a stored diagnosis: that under the default key, or else the usual result's. Say so if it is another's."""
    if key is not None:
        return key
    usual = _usual(adata, _results(adata))
    if usual is None:
        return _DIAGNOSIS
    derived = derived_from(adata, usual, "diagnosis")
    if _DIAGNOSIS in derived or kind_of(adata.uns.get(_DIAGNOSIS)) != "diagnosis":
        return derived[-1] if derived and _DIAGNOSIS not in derived else _DIAGNOSIS
    entry = read_entry(adata, _DIAGNOSIS, "diagnosis")
    if is_outdated(adata, entry):
        return derived[-1] if derived else _DIAGNOSIS
    about = str(entry["source"]["key"])
    tests = [adata.uns[name] for name in tests_of_correction(adata, about)]
    if adata.uns[usual]["params"].get("key") != about and all(test.get("copy_of") != usual for test in tests):
        warn(f"This diagnosis is of {about!r}, while the tables take {usual!r}. Pass `key` to choose.")
    return _DIAGNOSIS


def tests_of_correction(adata: AnnData, key: str) -> list[str]:
    """Name the tests that were run on a correction, the latest last."""
    tests = [name for name in keys_of(adata, "test") if adata.uns[name]["params"].get("key") == key]
    current = [name for name in tests if not is_outdated(adata, read_entry(adata, name, "test"))]
    return sorted(current, key=lambda name: order_of(adata.uns[name]))
