"""Random tables, in random dialects, are read back exactly; and reading keeps to its documented memory."""

import bz2
import csv
import gzip
import io
import lzma
import tracemalloc

import numpy as np
import openpyxl
import pytest

import combatcor as cc
from combatcor import _limits
from combatcor.io import _grid, _spelling, _text


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def saved(rng, rows):
    """Save rows of text, numbers and None in a random dialect."""
    if rng.random() < 0.15:
        book = openpyxl.Workbook()
        for row in [[]] * rng.integers(3) + rows:
            book.active.append(row)
        return book
    delimiter, mark, gap = pick(rng, *",\t;| "), pick(rng, *"..,"), pick(rng, "NA", "NaN", "null", "#N/A", "")
    gap = gap or ("NA" if delimiter == " " else "")
    out = io.StringIO()
    ending = pick(rng, "\n", "\r\n", "\r")
    out.write(pick(rng, "", "", f"# made by a, b; c{ending}", f"Results{ending}{ending}"))
    writer = csv.writer(out, delimiter=delimiter, lineterminator=ending, quoting=pick(rng, 0, 0, csv.QUOTE_ALL))
    trailing = [""] * (delimiter != " " and rng.random() < 0.2)
    for row in rows:
        cells = [gap if c is None else c if isinstance(c, str) else repr(c).replace(".", mark) for c in row]
        writer.writerow(cells + trailing)
        out.write(ending * (rng.random() < 0.02))
    data = out.getvalue().encode(pick(rng, "utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"))
    return pick(rng, bytes, bytes, gzip.compress, bz2.compress, lzma.compress)(data)


@pytest.mark.parametrize(
    "seed", [*range(150), 247, 480, 734, 797]
)  # the last have commas in every cell, or a wordy comment
def test_random_tables_in_random_dialects(read, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(_grid, "_BLOCK_CELLS", pick(rng, 1, 40, 10_000))
    monkeypatch.setattr(_text, "_PIECE", pick(rng, 7, 100, 10_000))
    n, n_genes = int(rng.integers(4, 12)), int(rng.integers(12, 40))
    samples = [pick(rng, "s{}", "{}-é", "WT {}", "0{}").format(i) for i in rng.permutation(n)]
    gene_form = pick(rng, "g{}", "P{0};Q{0}", "a,{}", '5\'-{} "x"', "71{:02}")
    genes = [gene_form.format(i) for i in range(n_genes)]
    shape = (n, n_genes)
    values = pick(
        rng, rng.poisson(900, shape), rng.normal(0, 3, shape).round(4), rng.lognormal(0, 20, shape).astype("f4")
    )
    cells = np.array(
        [[float(f"{x:.7g}") if isinstance(x, float) else x for x in row] for row in values.tolist()], object
    )
    cells[rng.random(shape) < pick(rng, 0, 0.1)] = None
    form = pick(rng, "{}", "{}", "LFQ intensity {}", "/data/{}.bam")
    names = [form.format(name) for name in samples]
    if rng.random() < 0.3:
        rows = [["sample", *genes], *([name, *row] for name, row in zip(names, cells.tolist(), strict=True))]
    else:
        rows = [["gene", *names], *([name, *row] for name, row in zip(genes, cells.T.tolist(), strict=True))]
        for extra, cell in (("note", "one, two; three"), ("Score", 5)):
            if rng.random() < 0.4:
                at = rng.integers(1, len(rows[0]) + 1)
                rows = [[*row[:at], cell if i else extra, *row[at:]] for i, row in enumerate(rows)]
    chosen, ages = rng.permutation(n)[: n - rng.integers(2)], rng.integers(100, 360, n) / 4
    sheet = [["sample", "group", "age"], *([samples[i], "ab"[i % 2], float(ages[i])] for i in chosen)]

    adata, notes = read(saved(rng, rows), saved(rng, sheet))
    chosen.sort()
    assert (list(adata.obs_names), list(adata.var_names)) == ([samples[i] for i in chosen], genes)
    np.testing.assert_array_equal(adata.X, cells[chosen].astype(float))
    assert adata.obs.to_dict("list") == {"group": ["ab"[i % 2] for i in chosen], "age": ages[chosen].tolist()}
    assert all(repr(names[i]) in notes for i in set(range(n)) - set(chosen))


def counts(folder, n_samples, n_genes, *, turned=False):
    """Write counts of one digit, which take the most memory for their size."""
    samples, genes = [f"s{i}" for i in range(n_samples)], [f"g{i}" for i in range(n_genes)]
    rows, columns = (samples, genes) if turned else (genes, samples)
    line = ",1" * len(columns)
    (folder / "table").write_text("\n".join([",".join(["id", *columns]), *(name + line for name in rows)]))
    (folder / "sheet").write_text("sample,group\n" + "".join(f"{name},a\n" for name in samples))
    return folder / "table", folder / "sheet"


def refused(message, *files):
    with pytest.raises(ValueError, match=message):
        cc.io.read(*files)


def peak_of(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("n", "n_genes", "turned"), [(500, 4000, False), (500, 4000, True), (4, 30_000, False)])
def test_the_documented_memory_holds(tmp_path, n, n_genes, turned):
    table, sheet = counts(tmp_path, n, n_genes, turned=turned)
    documented = 2 * table.stat().st_size + 8 * n * n_genes + 600 * (n + n_genes)
    assert peak_of(lambda: cc.io.read(table, sheet)) < documented + 5e6


def test_a_table_that_would_not_fit_is_refused_before_its_values_are_held(tmp_path, monkeypatch):
    table, sheet = counts(tmp_path, 2000, 10_000)
    monkeypatch.setattr(_limits, "available_memory", lambda: 150e6)
    assert peak_of(lambda: refused("would need 0.2 GB", table, sheet)) < 60e6


def test_an_oversized_archive_is_refused_before_it_is_held(tmp_path, monkeypatch):
    (tmp_path / "table").write_bytes(gzip.compress(("g" + ",0" * 500 + "\n").encode() * 1000) * 60)
    monkeypatch.setattr(_text, "MAX_TABLE_BYTES", 50e6)
    monkeypatch.setattr(_text, "_UNMEASURED_BYTES", 2e6)
    assert peak_of(lambda: refused("past the limit", tmp_path / "table")) < 15e6


def test_matching_is_linear_in_the_samples(tmp_path, monkeypatch):
    calls, rewrite = [], _spelling._as_r_writes
    monkeypatch.setattr(_spelling, "_as_r_writes", lambda name: calls.append(name) or rewrite(name))
    work = []
    for n in (100, 1000):
        cc.io.read(*counts(tmp_path, n, 10))
        work.append(len(calls) - sum(work))
    assert 0 < work[1] <= 10 * work[0]
