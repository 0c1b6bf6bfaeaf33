"""Which stored result a call means. Every reader asks here, so that with no ``key`` all take the same one."""

from collections.abc import Callable, Mapping
from typing import Any

from anndata import AnnData

from .._messages import listing, warn
from .lineage import derived_from, is_outdated, read_derived
from .slots import keys_of, kind_of, order_of, read_entry
from .studies import has_studies

#: The tests' default keys. Of entries that do not say when they were stored, the first counts as the latest.
_USUAL = ("gls_de", "de", "pseudobulk_de", "pb_test")
#: The results that a reader may as well have meant, when one of these is taken.
_RIVALS = {"de": ("gls_de", "pseudobulk_de"), "pseudobulk_de": ("de",)}
_DIAGNOSIS = "diagnose"

Suits = Callable[[Mapping[str, Any]], bool]


def _results(adata: AnnData) -> list[str]:
    """Name the tests, without the copies that the command line makes of one."""
    tests = keys_of(adata, "test")
    return [key for key in tests if adata.uns[key].get("copy_of") not in tests]


def _pick(adata: AnnData, keys: list[str]) -> str | None:
    """The rule: the latest result under a default key, or else the only one."""
    usual = [key for key in _USUAL if key in keys]
    if "gls_de" in usual:  # programs rely on reading it after the other single tests
        usual = [key for key in usual if key in ("gls_de", "de")]
    if usual:
        return max(usual, key=lambda key: order_of(adata.uns[key]))
    return keys[0] if len(keys) == 1 else None


def _one_of(adata: AnnData, keys: list[str], otherwise: str) -> str:
    if (key := _pick(adata, keys)) is None and keys:
        raise KeyError(f"There are several results. Pass `key`: {listing(keys, 12)}.")
    return key or otherwise


def _tell_choice(key: str, readable: list[str]) -> None:
    if others := [name for name in _RIVALS.get(key, ()) if name in readable]:
        warn(f"This takes the latest result, {key!r}, and not {listing(others)}. Pass `key` to choose.")


def result_key(adata: AnnData, key: str | None) -> str:
    """Name the result that is meant. A copy stands for its original, while that is unchanged."""
    if key is None:
        results = _results(adata)
        key = _one_of(adata, results, "gls_de")
        _tell_choice(key, results)
    elif key in keys_of(adata, "test") and key not in _results(adata):
        original = str(adata.uns[key]["copy_of"])
        read_derived(adata, key, "test", f"Leave out `key`, or pass `key={original!r}`.")
        return original
    return key


def study_key(adata: AnnData, key: str | None, suits: Suits = has_studies, otherwise: str = "de") -> str:
    """Name the result for a reader that needs more than a table. If it must take another than the rest, it says so."""
    if key is not None:
        return result_key(adata, key)
    results = _results(adata)
    usual, suitable = _pick(adata, results), [name for name in results if suits(adata.uns[name])]
    if usual in suitable:
        _tell_choice(str(usual), [name for name in suitable if has_studies(adata.uns[name])])
        return str(usual)
    key = _one_of(adata, suitable, otherwise)
    if usual is not None and suitable:
        warn(f"This shows {key!r}. The tables take {usual!r}, which lacks what is needed here. Pass `key` to choose.")
    return key


def step_or_study_key(adata: AnnData, key: str | None, step: str, suits: Suits = has_studies) -> str:
    """For plots that show a single step, stored under ``step`` by default, as well as a result: take the later."""
    if key is not None:
        return result_key(adata, key)
    usual = _pick(adata, _results(adata))
    if usual is not None and (step not in adata.uns or order_of(adata.uns[usual]) > order_of(adata.uns[step])):
        entry = adata.uns[usual]
        if suits(entry):
            return study_key(adata, None, suits)
        if step == "combat_cor" and entry["params"].get("key") in keys_of(adata, "correction"):
            return str(entry["params"]["key"])
    return step if step in adata.uns else study_key(adata, None, suits, step)


def diagnosis_key(adata: AnnData, key: str | None) -> str:
    """Name a stored diagnosis: that under the default key, or else the usual result's. Say so if it is another's."""
    if key is not None:
        return key
    usual = _pick(adata, _results(adata))
    if usual is None:
        return _DIAGNOSIS
    own = derived_from(adata, usual, "diagnosis")
    if _DIAGNOSIS in own or kind_of(adata.uns.get(_DIAGNOSIS)) != "diagnosis":
        return own[-1] if own and _DIAGNOSIS not in own else _DIAGNOSIS
    entry = read_entry(adata, _DIAGNOSIS, "diagnosis")
    if is_outdated(adata, entry):
        return own[-1] if own else _DIAGNOSIS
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
