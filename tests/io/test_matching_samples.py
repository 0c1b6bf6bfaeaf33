"""The sample sheet says which columns are samples, and whatever is left over is named."""

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import combatcor as cc
from combatcor._messages import spelled_as
from combatcor.cli import main

SAMPLES = ["wt_1", "wt_2", "wt_3", "ko_1", "ko_2", "ko_10"]
TABLE = pd.DataFrame(
    np.arange(60).reshape(10, 6) * 1.25 + 0.1, pd.Index([f"g{i}" for i in range(10)], name="id"), SAMPLES
)
SHEET = pd.DataFrame({"group": ["wt"] * 3 + ["ko"] * 3, "rep": [1, 2, 3] * 2}, pd.Index(SAMPLES, name="sample"))


def assert_is(adata, table=TABLE):
    pd.testing.assert_frame_equal(
        adata.to_df().T, table, check_names=False, check_index_type=False, check_column_type=False, check_exact=True
    )
    assert adata.obs["group"].tolist() == [name[:2] for name in table]


def renamed(form):
    return TABLE.rename(columns=form.format)


@pytest.mark.parametrize("turned", [False, True])
def test_the_sheet_selects(read, turned):
    table = TABLE.assign(Score=7.5)
    adata, notes = read((table.T if turned else table).to_csv(), SHEET.iloc[[4, 1, 3]].to_csv())
    assert_is(adata, TABLE.iloc[:, [1, 3, 4]])
    assert "'wt_1', 'wt_3', 'ko_10', 'Score', which the sample sheet does not list" in notes


def test_text_in_a_column_that_is_left_out_does_no_harm(read):
    adata, notes = read(TABLE.assign(peptides=["1;1", *"234567892"]).to_csv(), SHEET.to_csv())
    assert_is(adata)
    assert "'peptides'" in notes


@pytest.mark.parametrize("slip", ["wt-2", "wt_02", "tw_2", "wtt_2", "w_2", "wt_22"])
@pytest.mark.parametrize("form", ["{}", "LFQ intensity {}", "/data/{}.bam"])
def test_a_misspelt_name_is_refused(read, slip, form):
    with pytest.raises(ValueError, match=f"{form.format('wt_2')}' is missing from the sample sheet.*'{slip}'"):
        read(renamed(form).to_csv(), SHEET.rename(index={"wt_2": slip}).to_csv())


def test_neighbouring_names_are_no_slips(read):
    adata, notes = read(TABLE.to_csv(), SHEET.rename(index={"wt_2": "wt_7", "wt_3": "wt_8"}).to_csv())
    assert_is(adata, TABLE.drop(columns=["wt_2", "wt_3"]))
    assert "columns 'wt_2', 'wt_3'" in notes
    assert "rows 'wt_7', 'wt_8'" in notes


def test_ages_are_not_matched_with_entrez_identifiers(read):
    table = pd.concat([TABLE] * 5).set_axis([str(i + 1) for i in range(50)]).rename_axis("id")
    sheet = pd.concat([SHEET[:3], SHEET[3:].rename(index="other {}".format)]).assign(age=range(30, 36))
    assert_is(read(table.to_csv(), sheet.to_csv())[0], table.iloc[:, :3])
    with pytest.raises(ValueError, match="No sample of the table"):
        read(table.to_csv(), sheet.rename(index="z{}".format).to_csv())


def test_row_numbers_are_not_sought_inside_names(read):
    table = TABLE.set_axis([f"lib_{i}" for i in range(6)], axis=1).to_csv()
    sheet = SHEET.assign(name=[f"lib{i}" for i in range(6)][::-1]).reset_index(drop=True).to_csv()
    with pytest.raises(ValueError, match="No sample of the table"):
        read(table, sheet)
    assert "'lib_*'" in read(table, sheet, sample_column="column 1")[1]


@pytest.mark.parametrize(
    "form", ["LFQ intensity {}", "{} MaxLFQ Intensity", "LFQ.intensity.{}", "2024_{}_counts", r"D:\raw\May_{}_A1.d"]
)
def test_a_common_prefix_or_suffix(read, form):
    adata, notes = read(renamed(form).to_csv(sep="\t"), SHEET.to_csv())
    assert_is(adata)
    assert repr(form.format("*")) in notes


@pytest.mark.parametrize("form", [r"D:\runs\{0}.raw", "/a/{0}/{0}.d", "{0}.mzML", "C:/{0}.wiff", "{0}.raw.dia"])
def test_paths_of_runs(read, form):
    adata, notes = read(renamed(form).to_csv(sep="\t"), SHEET.to_csv())
    assert_is(adata)
    assert not notes


def test_spectronaut(read):
    table = TABLE.set_axis([f"[{i + 1}] {name}.raw.PG.Quantity" for i, name in enumerate(SAMPLES)], axis=1)
    adata, notes = read(table.mask(table > 72).to_csv(na_rep="Filtered"), SHEET.to_csv())
    assert_is(adata, TABLE.mask(TABLE > 72))
    assert "'Filtered' as a missing value, in 2 cells" in notes


@pytest.mark.parametrize(
    ("forms", "quantity"),
    [
        (("Intensity {}", "LFQ intensity {}"), "LFQ intensity"),
        (("LFQ intensity {}", "Intensity {}"), "Intensity"),
        (("{} Intensity", "{} MaxLFQ Intensity"), "MaxLFQ Intensity"),
    ],
)
def test_several_sets_are_named_and_one_is_chosen(read, forms, quantity):
    words = renamed("Identification type {}").map(lambda _: "By MS/MS")
    table = pd.concat([words, renamed(forms[0]) * 2, renamed(forms[1])], axis=1).to_csv(sep="\t")
    with pytest.raises(ValueError, match=f"several columns.*'{quantity}'.*`quantity=") as error:
        read(table, SHEET.to_csv())
    assert "Identification" not in str(error.value)
    with spelled_as({"quantity": "--quantity"}), pytest.raises(ValueError, match=r"--quantity '\w*LFQ \w+'"):
        read(table, SHEET.to_csv())
    with pytest.raises(ValueError, match=f"Unknown `quantity` 'iBAQ'.*{quantity}"):
        read(table, SHEET.to_csv(), quantity="iBAQ")
    assert_is(read(table, SHEET.to_csv(), quantity=quantity)[0])
    assert_array_equal(read(table, SHEET.rename(index=forms[1].format).to_csv())[0].X, TABLE.T)


def test_decoys_and_contaminants_are_left_out_however_rare(read):
    table = pd.concat([TABLE] * 100).set_axis([f"P{i}" for i in range(1000)]).rename(index={"P4": "CON__P4"})
    flags = pd.DataFrame({"Reverse": "", "Potential contaminant": ""}, table.index)
    flags.iloc[6, 0] = flags.iloc[997, 1] = "+"
    adata, notes = read(table.join(flags).rename_axis("Protein IDs").to_csv(sep="\t"), SHEET.to_csv())
    assert_is(adata, table.drop(["CON__P4", "P6", "P997"]))
    assert "'CON__P4', 'P6', 'P997'" in notes


def test_a_row_per_lane(read):
    lanes = pd.concat([SHEET.assign(fastq=SHEET.index + f"_L{lane}.fq", lane=lane) for lane in (1, 2)]).to_csv()
    for strict in (None, ["group"]):
        adata, notes = read(TABLE.to_csv(), lanes, strict=strict)
        assert_is(adata)
        assert list(adata.obs) == ["group", "rep"]
        assert "Left out the columns 'fastq', 'lane'" in notes
    with pytest.raises(ValueError, match=r"'wt_1' is repeated.*differ in 'lane': '1', '2'"):
        read(TABLE.to_csv(), lanes, strict=["group", "lane"])


@pytest.mark.parametrize(
    ("delimiter", "inner"), [(",", ";"), ("\t", ";"), (";", ","), ("|", ";"), (",", "|"), (" ", ";")]
)
def test_the_header_decides_the_delimiter(read, delimiter, inner):
    cell = inner.join("abcdef")
    adata, _ = read(TABLE.to_csv(), SHEET.assign(md5=cell).to_csv(sep=delimiter))
    assert_is(adata)
    assert set(adata.obs["md5"]) == {cell}


def test_totals_without_underscores(read):
    totals = ["no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique"]
    adata, notes = read(pd.concat([TABLE, TABLE[:5].set_axis(totals)]).to_csv(), SHEET.to_csv())
    assert_is(adata)
    assert all(repr(name) in notes for name in totals)


def test_numbers_about_the_samples_are_not_genes(read):
    before = pd.DataFrame({"Age": [31.5, 40, 52, 33, 28, 61], "Freezer": [1, 1, 2, 2, 3, 3]}, SAMPLES)
    adata, notes = read(before.join(TABLE.T).assign(BMI=22.5).to_csv(), SHEET.to_csv())
    assert_is(adata)
    assert "'Age', 'Freezer', 'BMI'" in notes
    assert adata.obs["Age"].tolist() == before["Age"].tolist()
    adata, notes = read(pd.concat([before.T[:1], TABLE]).to_csv(), SHEET.to_csv())
    assert_is(adata)
    assert "'Age'" in notes


def test_a_phrase_after_many_genes_is_no_gene(read):
    table = pd.concat([TABLE] * 5).set_axis([f"g{i}" for i in range(50)])
    adata, notes = read(table.T.assign(**{"Deviation from median": 0.1, "QC_score": 0.2}).to_csv(), SHEET.to_csv())
    assert_is(adata, table)
    assert "'Deviation from median', 'QC_score'" in notes


def test_a_gene_amid_the_others_may_have_any_name(read):
    table = TABLE.rename(index={"g4": "rin"}).round()
    adata, notes = read(table.astype(int).T.to_csv(), SHEET.to_csv())
    assert_is(adata, table)
    assert not notes


def test_a_table_that_is_its_own_sheet(read):
    text = SHEET.assign(score=1.5).join(TABLE.T).to_csv()
    adata, _ = read(text, text, strict=["group", "score"])
    assert_is(adata)
    assert list(adata.obs) == ["group", "rep", "score"]


def test_samples_in_rows_named_by_a_later_column(read):
    table = TABLE.T.rename_axis("name").reset_index().set_axis([f"tube {i}" for i in range(6)]).rename_axis("tube")
    assert_is(read(table.to_csv(), SHEET.to_csv())[0])


@pytest.mark.parametrize("sheet", [None, SHEET.to_csv()], ids=["no sheet", "sheet"])
@pytest.mark.parametrize("table", [TABLE, TABLE.astype(int)], ids=["fractions", "counts"])
def test_no_column_of_names(read, sheet, table):
    adata, notes = read(table.to_csv(index=False), sheet)
    assert_array_equal(adata.X, table.T)
    assert list(adata.var_names) == [str(i) for i in range(1, 11)]
    assert "numbered" in notes


@pytest.mark.parametrize(("header", "first"), [("m/z", 180.063), ("Entrez", 7157), ("GID", 7157)])
@pytest.mark.parametrize("sheet", [None, SHEET.to_csv()], ids=["no sheet", "sheet"])
def test_names_that_are_numbers(read, sheet, header, first):
    adata, _ = read(TABLE.set_axis(first + np.arange(10)).rename_axis(header).to_csv(), sheet)
    assert_array_equal(adata.X, TABLE.T)
    assert adata.var_names[0] == str(first)


@pytest.mark.parametrize("stray", ["about 7.5", "#DIV/0!", "7.5*", "?", "7..5"])
@pytest.mark.parametrize("numbers", [[8.1, 9.2, 6.8, 7.7, 8.4], [34, 51, 47, 62, 29]])
def test_a_stray_cell_in_a_small_sheet(read, stray, numbers):
    sheet = SHEET.assign(rin=[numbers[0], stray, *numbers[1:]]).to_csv()
    with pytest.raises(ValueError, match=r"'rin', the sample 'wt_2'") as error:
        read(TABLE.to_csv(), sheet, strict=["rin"])
    assert repr(stray) in str(error.value)
    assert read(TABLE.to_csv(), sheet, strict=["group"])[0].obs["rin"].iloc[1] == stray


@pytest.mark.parametrize(
    "levels", [[1, 1, 10, 10, "vehicle", "vehicle"], [1, 1, 2, 2, 3, "3b"], ["Filtered", "Raw"] * 3]
)
def test_levels_that_are_partly_numbers(read, levels):
    assert read(TABLE.to_csv(), SHEET.assign(dose=levels).to_csv())[0].obs["dose"].tolist() == list(map(str, levels))


def test_identifiers_that_a_spreadsheet_rounded(read):
    for rounded in (["2.04E+11"] * 4 + ["2.05E+11"] * 2, [204123000000] * 6):
        assert "a spreadsheet rounded" in read(TABLE.to_csv(), SHEET.assign(chip=rounded).to_csv())[1]
    assert not read(TABLE.to_csv(), SHEET.assign(chip=[204123450011, 204123450012] * 3).to_csv())[1]


def test_dates_that_a_spreadsheet_saved_as_numbers(read):
    sheet = SHEET.assign(run_date=[45356, 45393] * 3, cells=[45356, 45393] * 3).to_csv()
    (note,) = read(TABLE.to_csv(), sheet)[1].splitlines()
    assert "'run_date', '45356' looks like a spreadsheet's number for a day" in note


def long_table():
    rows = TABLE.rename_axis(columns="SampleID", index="Assay").T.stack().rename("NPX").reset_index()
    return rows.assign(Plate="p" + rows["SampleID"].str[-1], Panel="panel " + rows["Assay"].str[-1], LOD=1.5)


LONG = ("SampleID", "Assay", "NPX")


@pytest.mark.parametrize("sheet", [None, SHEET.to_csv()], ids=["no sheet", "sheet"])
def test_a_long_table_is_recognised(read, sheet):
    with pytest.raises(ValueError, match=r"`long=\('SampleID', 'Assay', 'NPX'\)`"):
        read(long_table().to_csv(sep=";", index=False), sheet)


def test_a_long_table(read):
    rows = long_table()
    controls = pd.concat([rows[:10].assign(SampleID="control", Plate="p0", NPX=value) for value in (1, 2)])
    text = pd.concat([rows[:-1], controls, rows[:1]]).to_csv(sep=";", decimal=",", index=False)
    adata, notes = read(text, SHEET.to_csv(), long=LONG)
    assert_is(adata, TABLE.mask(TABLE.iloc[-1, -1] == TABLE))
    assert adata.obs["Plate"].tolist() == ["p1", "p2", "p3", "p1", "p2", "p0"]
    assert adata.var["Panel"].iloc[3] == "panel 3"
    assert "samples 'control'" in notes
    assert "no row for 1 pairs" in notes
    with pytest.raises(ValueError, match="different values for the sample 'control' and 'g0'"):
        read(text, long=LONG)
    with pytest.raises(KeyError, match=r"'npx'. Choose from 'NPX'"):
        read(text, long=("SampleID", "Assay", "npx"))


@pytest.mark.parametrize(
    ("options", "match"),
    [({"long": "NPX"}, "three columns"), ({"tab": "a"}, "`tab` is for"), ({"quantity": "a"}, "with a sample sheet")],
)
def test_an_option_is_never_ignored(read, options, match):
    with pytest.raises(ValueError, match=match):
        read(TABLE.to_csv(), **options)


def test_the_command_line_passes_its_options_on(tmp_path):
    noise = np.random.default_rng(0).normal(size=60)
    long_table().assign(NPX=8 + noise).to_excel(tmp_path / "npx.xlsx", sheet_name="npx", index=False)
    SHEET.to_excel(tmp_path / "sheet.xlsx", sheet_name="samples")
    files = [str(tmp_path / "npx.xlsx"), f"--samples={tmp_path / 'sheet.xlsx'}", f"--out={tmp_path}"]
    options = ["--long", *LONG, "--tab=npx", "--samples-tab=samples", "--groupby=group", "--no-report"]
    assert main(["run", *files, *options]) == 0
    assert_array_equal(ad.read_h5ad(tmp_path / "adjusted.h5ad").X.round(9), (8 + noise).reshape(6, 10).round(9))


def test_the_sheet_selects_from_an_h5ad_file(read, tmp_path):
    ad.AnnData(TABLE.T, obs=SHEET.assign(group="old")).write_h5ad(tmp_path / "all.h5ad")
    data, sheet = (tmp_path / "all.h5ad").read_bytes(), SHEET[:0:-1].to_csv()
    adata, notes = read(data, sheet)
    assert_is(adata, TABLE.iloc[:, 1:])
    assert "samples 'wt_1'" in notes
    assert "columns 'group' replace" in notes
    assert_is(read(data, sheet, backed=True)[0], TABLE.iloc[:, 1:])


@pytest.mark.parametrize("backed", [False, True])
def test_seurats_index_in_raw(tmp_path, backed):
    adata = ad.AnnData(TABLE.T)
    adata.raw = adata.copy()
    adata.write_h5ad(tmp_path / "old.h5ad")
    with h5py.File(tmp_path / "old.h5ad", "a") as file:
        del file["raw/var"]
        file["raw"].attrs.clear()
        file["raw/var/_index"] = np.array(TABLE.index, dtype="S")
        file.attrs.clear()
    with pytest.warns(UserWarning, match="'_index'"):
        cc.io.read(tmp_path / "old.h5ad", backed=backed).write_h5ad(tmp_path / "new.h5ad")
    again = ad.read_h5ad(tmp_path / "new.h5ad")
    assert list(again.raw.var_names) == list(TABLE.index)
    assert "'_index'" in again.uns["combatcor_read"]["notes"][0]
