"""The type in which a column is stored changes nothing."""

import numpy as np
import pandas as pd
import pytest

import combatcor as cc

import textbook
from helpers import by_gene, close, corrected, round_trip, run, study

PLAIN = {"batch_key": "batch", "method": "one_step"}


def as_type(values, dtype):
    if "arrow" in dtype:
        pytest.importorskip("pyarrow")
    return values.astype(dtype)


def expected_test(adata, *columns):
    """Test the last column by the textbook, with the batch in the model."""
    design = np.column_stack([textbook.dummies(adata.obs["batch"], False), *columns])
    return textbook.gls(adata.X, design, np.eye(adata.n_obs), np.eye(design.shape[1])[-1:])


def slope_of(adata, term):
    cc.tl.de(adata, covariates=f"~ {term}", contrast=[1], **PLAIN)
    return by_gene(adata, "de")


@pytest.mark.parametrize(
    ("dtype", "largest", "power"),
    [
        *((dtype, 120, 2) for dtype in ("int8", "uint8", "Int8", "int8[pyarrow]", "object")),
        *((dtype, 2_000, 2) for dtype in ("int16", "float16")),
        *((dtype, 90_000, 2) for dtype in ("int32", "uint32", "Int32", "float32")),
        ("int64", 90_000, 4),
    ],
)
def test_powers_do_not_wrap_around(dtype, largest, power):
    adata, numbers = study(), np.random.default_rng(0).integers(largest // 5, largest, 48)
    adata.obs["x"] = as_type(pd.Series(numbers, adata.obs_names), dtype)
    expected = expected_test(adata, (numbers / largest) ** power)
    close(slope_of(adata, f"I(x**{power})")["scores"], expected["scores"])


@pytest.mark.parametrize("dtype", ["bool", "boolean", "uint8", "int64"])
def test_flags_add_and_subtract_as_numbers_and_still_combine_as_flags(dtype):
    adata = study()
    first, second = np.arange(48) % 3 == 0, np.arange(48) % 5 < 2
    adata.obs[["a", "b c"]] = pd.DataFrame({"a": first, "b c": second}, adata.obs_names).astype(dtype)
    terms = {"+": first * 1.0 + second, "-": first * 1.0 - second, "&": first & second, "|": first | second}
    for operator, column in terms.items():
        close(slope_of(adata, f"I(a {operator} `b c`)")["scores"], expected_test(adata, column)["scores"])


@pytest.fixture
def dosed():
    adata = study()
    adata.obs["dose"] = np.resize([0.1, 0.3, 0.3, 1, 0.1, 0.3], 48)
    return adata


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]", "float16"])
@pytest.mark.parametrize("reference", [0.3, "0.3", np.float32(0.3), float(np.float32(0.3))], ids=repr)
def test_narrow_floats_are_the_levels_that_they_print_as(dosed, dtype, reference):
    expected = cc.get.de_table(cc.tl.de(dosed, "dose", reference=0.3, **PLAIN, copy=True))
    dosed.obs["dose"] = as_type(dosed.obs["dose"], dtype)
    found = cc.get.de_table(cc.tl.de(dosed, "dose", reference=reference, **PLAIN, copy=True))
    assert found["group"].unique().tolist() == ["0.1", "1"]
    pd.testing.assert_frame_equal(found, expected)


def test_float32_categories_and_thresholds(dosed):
    above = (dosed.obs["dose"] > 0.1).to_numpy()
    dosed.obs["dose"] = dosed.obs["dose"].astype("float32")
    close(slope_of(dosed, "I(dose > 0.1)")["scores"], expected_test(dosed, above)["scores"])
    dosed.obs["dose"] = dosed.obs["dose"].astype("category")
    cc.tl.de(dosed, "dose", **PLAIN)
    assert cc.get.de_table(dosed)["group"].unique().tolist() == ["0.3", "1"]


def test_a_correction_stored_with_float32_levels_written_out_still_opens(dosed, tmp_path):
    dosed.obs["dose"] = dosed.obs["dose"].astype("float32")
    single = dosed.obs["dose"].copy()
    dosed.obs["dose"] = single.astype("float64")  # which gives the labels that were once stored for a float32
    corrected(dosed, "~ C(dose)", cc.pp.remove_batch_effect)
    expected = run(dosed, "dose", groups="1", method="one_step")
    dosed.obs["dose"] = single
    loaded = round_trip(dosed, tmp_path, "h5ad")
    close(run(loaded, "dose", reference=0.1, groups="1", method="one_step")["pvals"], expected["pvals"])


def with_arrow_columns(adata):
    arrow = pytest.importorskip("pyarrow")
    adata, number = adata.copy(), np.arange(adata.n_obs)
    adata.obs = adata.obs.convert_dtypes(dtype_backend="pyarrow")
    unused = {
        "whole": arrow.array(number % 7),
        "gappy": arrow.array(number / 4, mask=number % 3 == 0),
        "decimal": arrow.array(number / 4).cast(arrow.decimal128(12, 2)),
        "lists": arrow.array([[i % 2] for i in number]),
        "coded": arrow.array((number % 5).astype(str)).dictionary_encode(),
        "nothing": arrow.nulls(len(number)),
    }
    for name, values in unused.items():
        adata.obs[name] = pd.arrays.ArrowExtensionArray(values)
    return adata


def test_arrow_columns_in_the_model_and_beside_it():
    adata = study(120)
    tested = [
        cc.tl.de(own, "status", covariates="age", **PLAIN, copy=True) for own in (with_arrow_columns(adata), adata)
    ]
    pd.testing.assert_frame_equal(*map(cc.get.de_table, tested))


def test_arrow_columns_of_cells():
    cells = cc.datasets.simulate_cells(n_cell_types=1, n_cells=20, n_genes=150)
    options = {"sample_key": "sample", "copy": True, **PLAIN}
    tested = [cc.tl.pseudobulk_de(own, "group", **options) for own in (with_arrow_columns(cells), cells)]
    pd.testing.assert_frame_equal(*map(cc.get.de_table, tested))
