"""Cutting values per gene into tiles, and joining them again, loses nothing."""

import threading
from dataclasses import dataclass, field

import numpy as np
import pytest

from combatcor._core import tiles

from helpers import assert_same


@dataclass(frozen=True)
class Parts:
    each: np.ndarray
    shared: np.ndarray
    nested: list
    label: str = "kept"
    units: np.ndarray = field(default_factory=lambda: np.arange(7.0), metadata=tiles.NOT_BY_GENE)


def parts(n_genes):
    rng = np.random.default_rng(0)
    return Parts(rng.normal(size=(3, n_genes)), rng.normal(size=(3, 1)), [None, np.arange(n_genes)])


@pytest.mark.parametrize("width", [2, 3, 6, 100])
def test_tiles_join_to_the_whole(width):
    whole = parts(7)
    joined = tiles.map_genes(lambda tile: tile, whole, width=width)
    for name in ("each", "shared", "label", "units"):
        assert_same(getattr(joined, name), getattr(whole, name))
        assert np.shape(getattr(joined, name)) == np.shape(getattr(whole, name))
    assert joined.nested[0] is None
    assert joined.nested[1].tolist() == list(range(7))


@pytest.mark.parametrize("n_genes", [1, 7])
@pytest.mark.parametrize("genes", [slice(0, 0), slice(0, 1), np.array([0, 0]), np.array([], dtype=int)])
def test_taking_genes_agrees_with_broadcasting_first(n_genes, genes):
    whole = parts(n_genes)
    taken = tiles.take_genes(whole, genes)
    assert_same(taken.each + taken.shared, (whole.each + whole.shared)[:, genes])
    assert_same(taken.units, whole.units)


def test_what_one_tile_shares_is_not_given_to_the_others():
    first, second = parts(4), Parts(np.ones((3, 1)), np.zeros((3, 1)), [None, np.array([4])])
    assert_same(tiles.join_genes([first, second]).shared, np.c_[first.shared.repeat(4, axis=1), second.shared])


def test_genes_that_happen_to_be_equal_stay_apart():
    assert tiles.map_genes(np.zeros_like, np.arange(5), width=1).shape == (5,)


def test_a_worker_starts_no_threads_of_its_own(monkeypatch):
    monkeypatch.setattr(tiles.os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)

    def threads_within(_):
        return {threading.get_ident(), *tiles.thread_map(lambda _: threading.get_ident(), range(8))}

    found = tiles.thread_map(threads_within, range(4))
    assert [len(idents) for idents in found] == [1] * 4
    assert threading.get_ident() not in set().union(*found)
