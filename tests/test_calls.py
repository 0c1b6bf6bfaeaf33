"""An interrupt, at any moment, leaves the AnnData, the threads and BLAS as they were."""

import copy
import gc
import signal
import sys
import threading
import warnings
from functools import partial

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

import combatcor as cc
from combatcor import _bars, _calls
from combatcor._core import tiles
from combatcor._core.progress import counted, current_lane
from combatcor._matrix.jobs import one_blas_thread

from helpers import assert_same, cell_table, corrected, counts, study

BLAS = ThreadpoolController().select(user_api="blas")
MAPPINGS = ("layers", "obsm", "varm", "obsp", "uns")


def analysed():
    adata = counts()
    cc.tl.de(adata, "status", batch_key="batch")
    return adata


def paired():
    adata = study()
    adata.obs["subject"] = [f"d{i // 2}" for i in range(adata.n_obs)]
    return adata


def cells():
    adata = counts()[np.repeat(np.arange(48), 2)].copy()
    adata.obs = adata.obs.assign(sample=adata.obs_names, type=["a", "b"] * 48).reset_index(drop=True).rename(index=str)
    return adata


SETS = {f"set {i}": [f"g{j}" for j in range(i, 60, 4)] for i in range(4)}


def with_rare_genes():
    adata = counts()
    adata.X[:, :5] = 0
    return adata


#: The data, and the call. Several calls replace or remove the entries of an earlier one.
CALLS = {
    "apply_correction": (study, lambda adata: cc.pp.apply_correction(adata, corrected())),
    "combat_cor": (corrected, partial(cc.pp.combat_cor, batch_key="batch", mean_only=True)),
    "combat_seq": (lambda: counts(12), partial(cc.pp.combat_seq, batch_key="batch")),
    "filter_by_expr": (with_rare_genes, cc.pp.filter_by_expr),
    "hidden_factors": (lambda: study(60), partial(cc.pp.hidden_factors, groupby="status", n_factors=1)),
    "log_cpm": (counts, cc.pp.log_cpm),
    "remove_batch_effect": (corrected, partial(cc.pp.remove_batch_effect, batch_key="batch")),
    "voom": (counts, partial(cc.pp.voom, covariates="status")),
    "abundance": (lambda: cell_table(4), partial(cc.tl.abundance, groupby="status")),
    "de": (analysed, partial(cc.tl.de, groupby="age")),
    "diagnose": (analysed, partial(cc.tl.diagnose, n_genes=100)),
    "gene_sets": (analysed, partial(cc.tl.gene_sets, sets=SETS)),
    "gls_de": (corrected, partial(cc.tl.gls_de, groupby="status")),
    "pb_test": (paired, partial(cc.tl.pb_test, groupby="status", subject_key="subject")),
    "pseudobulk_de": (
        cells,
        partial(cc.tl.pseudobulk_de, groupby="status", sample_key="sample", cell_type_key="type", min_cells=1),
    ),
    "variance_partition": (study, lambda adata: cc.tl.variance_partition(adata, ["batch", "age"])),
}


def test_every_function_that_writes_is_tried():
    assert set(CALLS) == {name for name in dir(cc.pp) + dir(cc.tl) if name[0] != "_"} - {"pseudobulk"}


def run_until(call, moment, start):
    """Interrupt at a moment at which Python looks for signals: as a function starts, or a built-in one returns.

    Give the number of those that went by in our code, or right below it, since the function ``start`` was entered.
    """
    passed = 0

    def hook(frame, event, _):
        nonlocal passed
        frames = {"call": (frame, frame.f_back), "c_return": (frame,)}.get(event, ())
        ours = any(f.f_globals.get("__name__", "").startswith("combatcor") for f in frames)
        if ours and (passed or frame.f_code.co_name == start):
            passed += 1
            if passed == moment:
                raise KeyboardInterrupt

    gc.disable()  # the callbacks of a collection would move the moments
    sys.setprofile(hook)
    try:
        call()
    finally:
        sys.setprofile(None)
        gc.enable()
    return passed


def contents(adata):
    return {"X": adata.X, "obs": adata.obs, "var": adata.var} | {slot: dict(getattr(adata, slot)) for slot in MAPPINGS}


def check_interrupts(name, choose, *, view=False, start="all_or_nothing"):
    """Interrupt a call at the moments that ``choose`` picks, given their number: by default, once it is writing."""
    make, call = CALLS[name]
    with warnings.catch_warnings(), BLAS.limit(limits=2):
        warnings.simplefilter("ignore")
        whole = make()
        adata, *spare = (whole[:] if view else whole.copy() for _ in range(3))
        call(spare[0])  # what is loaded on first use would move the moments
        n_moments = run_until(partial(call, spare[1]), None, start)
        before, blas, threads = copy.deepcopy(contents(whole)), BLAS.info(), set(threading.enumerate())
        for moment in choose(n_moments):
            with pytest.raises(KeyboardInterrupt) as caught:  # a notebook too keeps the traceback, and its frames
                run_until(partial(call, adata), moment, start)
            assert adata.is_view == view
            assert_same(contents(adata), before)
            assert list(adata.uns) == list(before["uns"])
            assert (BLAS.info(), current_lane.get(), _bars._running) == (blas, None, set())
            assert set(threading.enumerate()) <= threads
            del caught
        assert_same(contents(whole), before)


@pytest.fixture(autouse=True)
def _with_a_bar(monkeypatch):
    monkeypatch.setattr(_calls, "find_screen", _bars.Notebook)
    monkeypatch.setattr(_bars, "DELAY", 600)


@pytest.mark.parametrize("name", CALLS)
def test_an_interrupt_leaves_nothing_behind(name):
    check_interrupts(name, lambda n: [n // 2, n])


@pytest.mark.parametrize("name", ["combat_cor", "hidden_factors"])
def test_an_interrupt_before_the_writing_leaves_nothing_behind(name):
    check_interrupts(name, lambda n: [*range(1, 30, 6), n // 4, n // 2], start="call")


@pytest.mark.parametrize("name", ["combat_cor", "filter_by_expr"])
def test_a_view_stays_a_view(name):
    check_interrupts(name, lambda n: [n // 2, n], view=True)


def test_the_last_moments_are_safe_too():
    check_interrupts("remove_batch_effect", lambda n: range(n, n - 60, -8))


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_workers_stop_in_the_middle_of_their_items(monkeypatch):
    monkeypatch.setattr(tiles, "n_threads", lambda: 2)
    both, started, finished = threading.Barrier(2), [], []

    def work(item):
        started.append(item)
        if item < 2 and both.wait() == 0:
            threading.Event().wait(0.02)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        for _ in counted(range(5_000)):
            threading.Event().wait(0.001)
        finished.append(item)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts without it
    try:
        with pytest.raises(KeyboardInterrupt):
            tiles.thread_map(work, range(6))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert {0, 1} <= set(started)
    assert not finished


def test_blas_is_limited_until_the_last_of_overlapping_calls_ends():
    def threads():
        return np.unique([library["num_threads"] for library in BLAS.info()]).tolist()

    with BLAS.limit(limits=2):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        between = threads()
        second.__exit__(None, None, None)
        assert (set(between) - {1}, threads()) == (set(), before)
