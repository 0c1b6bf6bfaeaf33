"""Each sample keeps its own labels, or the read is refused."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

N = 12
ORDER = [1, 3, 5, 7, 9, 11, 0, 2, 4, 6, 8, 10]
GENES = [f"g{i}" for i in range(30)]


def values_of(n):
    """The first gene gives each sample away."""
    return np.arange(n)[:, None] + np.arange(len(GENES)) * 0.25 + 0.5


def h5ad(tmp_path, values, obs):
    ad.AnnData(values, obs=obs).write_h5ad(tmp_path / "data.h5ad")
    return (tmp_path / "data.h5ad").read_bytes()


def assert_own_labels(adata):
    assert adata.obs["truth"].tolist() == [f"t{int(value)}" for value in adata.X[:, 0]]


def sheet_of(names, column="sample"):
    sheet = pd.DataFrame({column: names, "truth": [f"t{i}" for i in range(len(names))]})
    return sheet.iloc[ORDER].reset_index(drop=True)


def table_of(names):
    return pd.DataFrame(values_of(len(names)).T, pd.Index(GENES, name="gene"), names).to_csv()


def random_join(rng, tmp_path):
    """Give data and a sheet whose samples are numbered, and what else in them is numbers."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n = int(rng.integers(6, 15))
    numbers = pick(np.arange(n), np.arange(n) + 1, rng.permutation(n) + 1, rng.permutation(2 * n)[:n] + 1)
    column = pick("sample", "SampleID", "mouse", "name")
    sheet = pd.DataFrame({column: list(map(pick("{}", "{}", "{:02}").format, numbers))})
    sheet["truth"], sheet["batch"] = [f"t{i}" for i in range(n)], rng.integers(1, 4, n)
    if rng.random() < 0.3:
        sheet["injection"] = rng.permutation(n) + 1
    sheet = sheet.iloc[rng.permutation(n)[: n - pick(0, 0, 2)], rng.permutation(sheet.shape[1])]
    if rng.random() < 0.7:  # else the rows keep the numbers that they had before they were shuffled
        sheet = sheet.reset_index(drop=True)
    sheet.index += pick(0, 1)
    sheet = sheet.to_csv(index=rng.random() < 0.8, index_label=pick("", "", "X", "Unnamed: 0", "No", "position"))

    present = rng.permutation(n)[: n - pick(0, 0, 1)]
    values, names = values_of(n)[present], list(map(pick("{}", "{}", "{:02}").format, numbers[present]))
    table, numbered = pd.DataFrame(values, names, GENES), pd.Index(np.arange(len(names)).astype(str))
    data = pick(
        lambda: table.T.to_csv(),
        lambda: table.T.add_prefix(pick("X", "Intensity ")).to_csv(),
        lambda: table.to_csv(index_label=column),
        lambda: table.reset_index(names=column).to_csv(),
        lambda: h5ad(tmp_path, values, table[[]]),
        lambda: h5ad(tmp_path, values, pd.DataFrame({column: names}, numbered)),
    )()
    return data, sheet, column


@pytest.mark.slow
def test_shuffled_and_numbered_sheets(read, tmp_path):
    n_unasked = 0
    for seed in range(250):
        data, sheet, column = random_join(np.random.default_rng(seed), tmp_path)
        try:
            adata, message = read(data, sheet)[0], ""
            n_unasked += 1
        except ValueError as error:
            adata, message = None, str(error)
        if adata is None and "spell them alike" in message:  # the two sides each lack a sample
            continue
        if adata is None:
            assert "sample_column" in message, seed
            try:
                adata = read(data, sheet, sample_column=column)[0]
            except ValueError as error:
                message = str(error)
        assert adata is not None or "spell them alike" in message, seed
        if adata is not None:
            assert_own_labels(adata)
    assert n_unasked > 100


def test_the_column_of_samples_goes_before_row_numbers(read):
    sheet = sheet_of([f"{i + 1:02}" for i in range(N)])
    adata, notes = read(table_of(range(1, N + 1)), sheet.set_axis(range(1, N + 1)).to_csv())
    assert_own_labels(adata)
    assert "not with its row numbers" in notes


def test_row_numbers_name_samples_only_if_no_other_column_could(read):
    table, sheet = table_of(range(N)), sheet_of([f"S{i}" for i in range(N)])
    with pytest.raises(ValueError, match=r"looks like row numbers.*'sample'.*`sample_column=\"column 1\"`"):
        read(table, sheet.to_csv())
    assert_own_labels(read(table, sheet.set_axis(ORDER).to_csv(), sample_column="column 1")[0])
    groups = pd.DataFrame({"group": ["ab"[i % 2] for i in ORDER]}, ORDER)
    assert read(table, groups.to_csv())[0].obs["group"].tolist() == list("ab" * 6)


def test_a_join_that_matches_fewer_is_still_a_rival(read):
    sheet = sheet_of([*range(1, N), 40], "mouse").assign(position=range(1, N + 1))
    with pytest.raises(ValueError, match="'position' and 'mouse' could name the samples"):
        read(table_of(range(1, N + 1)), sheet.to_csv(index=False))


def test_counting_from_zero_and_from_one(read):
    with pytest.raises(ValueError, match="numbered from 0 to 11"):
        read(table_of(range(N)), sheet_of(range(1, N + 1)).to_csv(index=False))


def test_default_obs_names_are_row_numbers(read, tmp_path):
    names = [f"S{i}" for i in range(N)]
    data = h5ad(tmp_path, values_of(N), pd.DataFrame({"sample": names}, np.arange(N).astype(str)))
    adata, notes = read(data, sheet_of(names).to_csv())
    assert_own_labels(adata)
    assert (adata.obs["sample"].tolist(), notes) == (names, "")


@pytest.mark.parametrize("backed", [False, True])
def test_a_sheet_of_the_cells_that_passed(read, tmp_path, backed):
    from scipy import sparse

    obs = pd.DataFrame({"donor": ["a", "b"] * 150}, [f"cell{i}" for i in range(300)])
    cells = ad.AnnData(sparse.csr_matrix(values_of(300)), obs=obs)
    cells.raw = cells.copy()
    cells.write_h5ad(tmp_path / "cells.h5ad")
    sheet = obs.assign(truth=[f"t{i}" for i in range(300)]).iloc[:199:-1].reset_index(names="barcode")
    data = (tmp_path / "cells.h5ad").read_bytes()
    adata, notes = read(data, sheet[["donor", "barcode", "truth"]].to_csv(index=False), backed=backed)
    assert list(adata.obs_names) == list(obs.index[200:])
    np.testing.assert_array_equal(adata.raw.X.toarray(), values_of(300)[200:])
    adata.X = adata.X.toarray()
    assert_own_labels(adata)
    assert "'cell0'" in notes
