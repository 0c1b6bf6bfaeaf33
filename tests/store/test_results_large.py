"""Results of many comparisons: they can be saved, and are refused early if they cannot be held."""

import pickle
import tracemalloc
from itertools import combinations

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import combatcor as cc
from combatcor import _limits
from combatcor._store import record_arrays, results
from combatcor.cli import main
from combatcor.report import _size

from helpers import ignoring, refused, round_trip


def groups(n_groups, n_genes, stem="g"):
    labels = np.repeat([f"{stem}{i:02d}" for i in range(n_groups)], 2 + np.arange(n_groups) % 2)
    values = np.random.default_rng(0).normal(8, 1, (len(labels), n_genes))
    return ad.AnnData(values, pd.DataFrame({"group": labels}).rename(index=str))


@pytest.fixture(scope="module")
def wide():
    """Long labels fill HDF5's 64 kB with few comparisons."""
    adata = groups(16, 12, stem="10 mg/kg, ü" * 25)
    cc.tl.de(adata, "group", pairwise=True, method="one_step")
    return adata


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_any_number_of_comparisons_can_be_saved(wide, kind, tmp_path):
    loaded, table = round_trip(wide.copy(), tmp_path, kind), cc.get.de_table(wide, "de")
    pd.testing.assert_frame_equal(cc.get.de_table(loaded, "de"), table)
    everything = sc.get.rank_genes_groups_df(wide, None, key="de")
    assert sorted(everything["pvals"]) == sorted(table["pvals"])
    if kind == "zarr":
        pd.testing.assert_frame_equal(sc.get.rank_genes_groups_df(loaded, None, key="de"), everything)
    else:
        last = wide.uns["de"]["names"].dtype.names[-1]
        found = sc.get.rank_genes_groups_df(loaded, last.replace("/", "∕"), key="de")
        pd.testing.assert_frame_equal(found, sc.get.rank_genes_groups_df(wide, last, key="de"))


@pytest.fixture(scope="module")
def short_and_long():
    """One result, as a short table is stored and as a long one is. The genes are not in the order of the alphabet."""
    adata = groups(4, 30)
    adata.var["symbol"] = [f"S{i % 29}" for i in range(30)]
    short = cc.tl.de(adata, "group", method="one_step", copy=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(results, "_MOST_PLAIN_ROWS", 89)
        return short, cc.tl.de(adata, "group", method="one_step", copy=True)


@pytest.mark.parametrize("way", ["copy", "pickle", "h5ad", "zarr", "lazy"])
def test_a_long_table_reads_as_a_short_one(short_and_long, way, tmp_path):
    short, long = short_and_long
    expected = short.uns["de"]["table"]
    pd.testing.assert_frame_equal(cc.get.de_table(short), expected)
    long = pickle.loads(pickle.dumps(long)) if way == "pickle" else long.copy()
    stored = long.uns["de"]["table"]
    assert stored["names"].sort_values().tolist() == sorted(expected["names"])
    if way == "lazy":
        long.write_h5ad(tmp_path / "long.h5ad")
        long = ad.experimental.read_lazy(tmp_path / "long.h5ad")
    elif way != "copy":
        long = round_trip(long, tmp_path, way.replace("pickle", "h5ad"))
        assert isinstance(long.uns["de"]["table"], dict)
        assert long.uns["de"]["table"]["symbol"].dtype == "category"
    pd.testing.assert_frame_equal(cc.get.de_table(long), expected)


def test_genes_are_found_by_id_or_else_by_symbol(short_and_long):
    for adata in short_and_long:
        table = cc.get.de_table(adata)
        for genes, ids in (("7", ["7"]), (["S0", "3"], ["0", "29", "3"]), ([], [])):
            expected = table[table["names"].isin(ids)].reset_index(drop=True)
            pd.testing.assert_frame_equal(cc.get.de_table(adata, genes=genes), expected)
        assert cc.get.de_table(adata, genes="S7", group="g02")[["group", "names"]].values.tolist() == [["g02", "7"]]
        with pytest.raises(KeyError, match=r"Unknown gene 'S100'.*'S10'.*filter"):
            cc.get.de_table(adata, genes=["7", "S100"])


def test_scanpys_arrays_rank_by_score_and_fill_up_with_other_genes(monkeypatch):
    monkeypatch.setattr(record_arrays, "_FIELDS_AT_ONCE", 2)
    scores = [1, -2, 0, 0, 3, 5, np.nan, 6, 2]
    table = pd.DataFrame({"group": pd.Categorical(list("xxxxxyyyz")), "names": list("abcdeeabf"), "scores": scores})
    table = table.assign(logfoldchanges=np.arange(9.0), pvals=table["scores"] * 0, pvals_adj=1.0)
    entry = results.result_entry(table, {})
    assert ["".join(entry["names"][group]) for group in "xyz"] == ["eacdb", "beacd", "feacd"]
    expected = [[4, 0, 2, 3, 1], [7, 5, *[np.nan] * 3], [8, *[np.nan] * 4]]
    np.testing.assert_array_equal([entry["logfoldchanges"][group] for group in "xyz"], expected)


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_wide_arrays_keep_any_names_of_genes(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(record_arrays, "_MESSAGE_BYTES", 0)
    monkeypatch.setattr(record_arrays, "_CHUNK_BYTES", 700)
    fields = {"plain": ["a", "b ", "ccc"], "greek": ["a", "b", "αβγ"], "long": ["a", "", "c" * 70]}
    records = np.array(list(zip(*fields.values(), strict=True)), [(name, object) for name in fields])
    loaded = round_trip(ad.AnnData(uns={"names": record_arrays.savable(records)}), tmp_path, kind).uns["names"]
    assert {name: loaded[name].tolist() for name in fields} == fields


@pytest.mark.parametrize("length", [7, 8, 60])
def test_record_arrays_stay_as_long_as_hdf5_can_hold_them(length, tmp_path):
    from combatcor._store.record_arrays import savable

    def records(n_fields, dtype):
        return np.full(1, "0", [(f"{i:0{length}d}", dtype) for i in range(n_fields)]).view(np.recarray)

    most = (2**16 - 16) // (52 + length // 8 * 8 + 8)
    for dtype in (object, float):
        adata = ad.AnnData(uns={"most": savable(records(most, dtype))})
        assert len(round_trip(adata, tmp_path, "h5ad").uns["most"].dtype.names) == most
        with pytest.raises((ValueError, OSError, RuntimeError), match=r"too large|too big"):
            ad.AnnData(uns={"more": records(most + 1, dtype)}).write_h5ad(tmp_path / "more.h5ad")


def test_the_command_line_writes_many_comparisons(wide, tmp_path):
    wide.write_zarr(tmp_path / "in.zarr")
    command = f"run {tmp_path}/in.zarr --groupby group --pairwise --method one_step --no-report --out {tmp_path}"
    assert main(command.split()) == 0
    pairs = cc.get.de_table(ad.read_h5ad(tmp_path / "adjusted.h5ad"), "de")[["reference", "group"]].drop_duplicates()
    assert list(pairs.itertuples(index=False)) == list(combinations(wide.obs["group"].unique(), 2))
    with h5py.File(tmp_path / "adjusted.h5ad") as file:  # the copy of the result takes no room
        assert all(file[f"uns/gls_de/{name}"] == file[f"uns/de/{name}"] for name in ("table", "scores"))


def test_a_report_of_too_many_groups_is_refused_before_its_work(short_and_long, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(_size, "MOST_WORKBOOK_ROWS", 89)
    with pytest.raises(ValueError, match=r"limit of 89 rows in all, and this result has 90. Export"):
        cc.report.write(short_and_long[0], tmp_path / "a.xlsx")
    monkeypatch.setattr(_size, "MOST_GROUPS", 3)
    for name in ("a.html", "a.xlsx"):
        with pytest.raises(ValueError, match=r"limit of 2 groups beside the reference, and this study has 3. Query"):
            cc.report.write(short_and_long[0], tmp_path / name)
    groups(4, 30).write_h5ad(tmp_path / "in.h5ad")
    command = f"run {tmp_path}/in.h5ad --groupby group --method one_step --out {tmp_path}/out".split()
    assert main(command) == 1
    assert "has 3. Pass --no-report" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["in.h5ad"]

    monkeypatch.setattr(results, "_MOST_PLAIN_ROWS", 89)
    assert main([*command, "--no-report"]) == 0
    written = ad.read_h5ad(tmp_path / "out/adjusted.h5ad")
    assert "gls_de" not in written.uns
    pd.testing.assert_frame_equal(
        pd.read_table(tmp_path / "out/results.tsv", dtype={"names": str})[["names", "pvals"]],
        cc.get.de_table(written)[["names", "pvals"]],
    )


def test_a_report_of_many_groups_says_that_it_has_no_diagnosis(short_and_long, tmp_path, monkeypatch):
    monkeypatch.setattr(_size, "MOST_DIAGNOSED", 3)
    pages = []
    for adata in (short_and_long[0], round_trip(short_and_long[1].copy(), tmp_path, "h5ad")):
        cc.report.write(adata, tmp_path / "a.html", force=True)
        pages.append((tmp_path / "a.html").read_text(encoding="utf-8"))
    assert "There is no diagnosis. With over 2 groups" in pages[0]
    assert pages[1] == pages[0]


def test_a_table_that_cannot_fit_is_refused_before_it_is_made(monkeypatch):
    adata = groups(30, 2_000)
    monkeypatch.setattr(_limits, "available_memory", lambda: 10**8)
    tracemalloc.start()
    try:
        with refused(adata, "435 comparisons of 2,000 genes would need 0.2 GB.*`groups`"):
            cc.tl.de(adata, "group", pairwise=True, method="one_step")
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


def test_a_masked_pb_test_keeps_no_sigma_of_all_the_samples():
    rng, donor = np.random.default_rng(0), np.arange(5_001) // 3
    obs = pd.DataFrame({"donor": donor, "status": np.resize(["control", "control", "treated"], len(donor))})
    adata = ad.AnnData(
        rng.normal(8, 1, (len(donor), 5)) + rng.normal(size=(len(donor), 5))[donor], obs.rename(index=str)
    )
    part = adata[:31].copy()
    with ignoring("several samples in a condition"):
        cc.tl.de(adata, "status", subject_key="donor", method="pb_t", mask_obs=np.arange(adata.n_obs) < 31)
        cc.tl.de(part, "status", subject_key="donor", method="pb_t")
    assert (list(adata.obsp), list(part.obsp)) == ([], ["de"])
    pd.testing.assert_frame_equal(cc.get.de_table(adata, "de"), cc.get.de_table(part, "de"))
