"""One reader for any folder with a table per sample: its presets, what it passes over, and how it finds the samples."""

import gzip
import tarfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import combatcor as cc
from combatcor._messages import collected_warnings

SAMPLES = ["wt1", "wt2", "wt10", "ko1", "ko1_b"]
COUNTS = pd.DataFrame(np.random.default_rng(0).poisson(200, (12, 5)), [f"ENSG{i:05}.1" for i in range(12)], SAMPLES)
STAR_TOTALS = ("N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous")


def rows(header, counts, cells):
    return [*([header.split()] if header else []), *([gene, *cells(n)] for gene, n in counts.items())]


def htseq(counts):
    return [*rows("", counts, lambda n: [n]), ["__no_feature", 90], ["__ambiguous", 4]]


def htseq_with_attributes(counts):
    return [*rows("", counts, lambda n: ["Sym", 17, n]), ["__no_feature", "", "", 90]]


def star(counts):
    return [*([name, 50, 50, 50] for name in STAR_TOTALS), *rows("", counts, lambda n: [n + 1, n // 60, n])]


def gdc(counts):
    header = "gene_id gene_name gene_type unstranded stranded_first stranded_second tpm_unstranded fpkm_unstranded"
    header, *genes = rows(header, counts, lambda n: ["Sym", "lncRNA", n, n // 2, n // 3, n / 8, n / 16])
    return [["# gene-model: GENCODE v36"], header, *([name, "", "", 9, 9, 9, "", ""] for name in STAR_TOTALS), *genes]


def featurecounts(counts):
    table = rows(
        "Geneid Chr Start End Strand Length out/x.bam", counts, lambda n: ["1;1", "5;90", "40;99", "+;+", 46, n]
    )
    return [['# Program:featureCounts v2.0.3; Command:"featureCounts" "-a" "genes.gtf"'], *table]


def featurecounts_summary(counts):
    return [["Status", "out/x.bam"], ["Assigned", counts.sum()], ["Unassigned_Unmapped", 0], ["Unassigned_Chimera", 3]]


def rsem(counts):
    header = "gene_id transcript_id(s) length effective_length expected_count TPM FPKM"
    return rows(header, counts, lambda n: ["T1,T2", "900.00", "750.25", f"{n:.2f}", n / 8, n / 16])


def rsem_isoforms(counts):
    header = "transcript_id gene_id length effective_length expected_count TPM FPKM IsoPct"
    return rows(header, counts, lambda n: ["G", 900, "750.25", f"{n // 2:.2f}", n / 8, n / 16, "50.00"])


def kallisto(counts):
    return rows("target_id length eff_length est_counts tpm", counts, lambda n: [900, 750.5, n, n / 8])


def salmon(counts):
    return rows("Name Length EffectiveLength TPM NumReads", counts, lambda n: [900, 750.5, n / 8, f"{n:.3f}"])


def submitted(counts):
    return rows("gene symbol length read_count FPKM", counts, lambda n: ["Sym", 900, n, n / 16])


def two_columns(counts, title="count"):
    return rows(f"gene {title}", counts, lambda n: [n])


def save(path, table, delimiter="\t", end="\n", encoding="utf-8"):
    cells = ([f'"{cell}"' if delimiter in str(cell) and len(row) > 1 else str(cell) for cell in row] for row in table)
    data = "".join(delimiter.join(row) + end for row in cells).encode(encoding)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)


def write(folder, form, layout, counts=COUNTS):
    for i, (name, column) in enumerate(counts.items()):
        save(folder / "in" / form.format(name, i=i + 1), layout(column))


def read(folder, samples=SAMPLES, source="in", **options):
    save(folder / "sheet.tsv", [["sample", "number"], *([name, i * 7.5] for i, name in enumerate(samples or ()))])
    with collected_warnings() as notes:
        adata = cc.io.read(folder / source, samples and folder / "sheet.tsv", **options)
    return adata, "\n".join(notes)


def assert_is(adata, counts=COUNTS):
    assert sorted(adata.obs_names) == sorted(counts.columns)
    assert sorted(adata.var_names) == sorted(counts.index)
    assert_array_equal(adata.to_df().loc[counts.columns, counts.index], counts.T)


LAYOUTS = htseq, htseq_with_attributes, star, gdc, featurecounts, rsem, kallisto, salmon, submitted, two_columns
FORMS = "{}.txt", "{}.counts.tsv.gz", "GSM90{i}_{}.txt", "{}_S{i}_L001.txt", "{}/out.tab", "run{i}x/{}.genes.results"


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.__name__)
def test_a_random_study_comes_back_from_each_layout(tmp_path, layout, seed):
    rng = np.random.default_rng([seed, LAYOUTS.index(layout)])
    samples = [f"{rng.choice(['wt', 'KO', 'p-'])}{i}" for i in rng.choice(30, rng.integers(3, 8), replace=False)]
    pattern, n_genes = rng.choice(["ENSG{:011}", "{}", "Gene{}"]), rng.integers(5, 80)
    genes = [pattern.format(i) for i in rng.choice(10**6, n_genes, replace=False)]
    counts = pd.DataFrame(rng.poisson(rng.lognormal(3, 3, (n_genes, 1)), (n_genes, len(samples))), genes, samples)
    form, n_lanes = rng.choice(FORMS), rng.integers(1, 3, len(samples))
    style = {
        "delimiter": rng.choice(list("\t,;")),
        "end": rng.choice(["\n", "\r\n", "\r", "\n\n"]),
        "encoding": rng.choice(["utf-8", "utf-8-sig", "utf-16"]),
    }
    for i, name in enumerate(samples):
        part = counts[name] // 3
        lanes = (
            {"L001": part, "L002": counts[name] - part} if n_lanes[i] > 1 and "L001" in form else {"L001": counts[name]}
        )
        for lane, column in lanes.items():
            shuffled = column.sample(frac=1, random_state=i)
            save(tmp_path / "in" / form.format(name, i=i + 1).replace("L001", lane), layout(shuffled), **style)
    listed = rng.permutation(samples).tolist()
    adata, _ = read(tmp_path, listed)
    assert_is(adata, counts)
    assert adata.obs["number"][listed].tolist() == [7.5 * i for i in range(len(listed))]


@pytest.mark.parametrize("sheet", [SAMPLES, None])
def test_summaries_hidden_folders_and_copies_are_named_and_not_read(tmp_path, sheet):
    write(tmp_path, "{}.txt", featurecounts)
    write(tmp_path, "{}.txt.summary", featurecounts_summary)
    for form in (".ipynb_checkpoints/{}-checkpoint.txt", "{} copy.txt", "{} (1).txt", "._{}.txt"):
        write(tmp_path, form, featurecounts, COUNTS[["wt2"]])
    adata, notes = read(tmp_path, sheet)
    assert_is(adata)
    assert adata.var["Length"].tolist() == ["46"] * 12
    for name, what in (("wt1.txt.summary", "summaries"), (".ipynb_checkpoints", "hidden"), ("wt2 (1).txt", "copies")):
        assert any(f"'{name}'" in note and note.endswith(f"are {what}.") for note in notes.splitlines())


def test_rsem_gives_genes_unless_isoforms_are_asked_for(tmp_path):
    write(tmp_path, "{}.genes.results", rsem)
    write(tmp_path, "{}.isoforms.results", rsem_isoforms)
    adata, notes = read(tmp_path)
    assert_is(adata)
    assert "'ko1.isoforms.results'" in notes
    assert_is(read(tmp_path, quantity="RSEM isoforms")[0], COUNTS // 2)
    assert_is(read(tmp_path, quantity="TPM")[0], COUNTS / 8)


def test_gdc_keeps_symbols_and_offers_its_other_columns(tmp_path):
    write(tmp_path, "{}/a{i}-7f.rna_seq.augmented_star_gene_counts.tsv", gdc)
    assert list(read(tmp_path)[0].var) == ["gene_name", "gene_type"]
    assert_is(read(tmp_path, quantity="stranded_second")[0], COUNTS // 3)


def test_a_column_in_doubt_is_asked_for(tmp_path):
    write(tmp_path, "{}.txt", lambda counts: rows("id unique all", counts, lambda n: [n // 2, n]))
    with pytest.raises(ValueError, match=r"numbers in 'unique', 'all'.*`quantity=\"unique\"`"):
        read(tmp_path)
    assert_is(read(tmp_path, quantity="all")[0])


def test_a_header_may_call_the_sample_by_a_number(tmp_path):
    counts = COUNTS.set_axis([str(101 + i) for i in range(5)], axis=1)
    write(tmp_path, "{}.txt", lambda column: two_columns(column, column.name), counts)
    assert_is(read(tmp_path, None)[0], counts)


@pytest.mark.parametrize(
    ("form", "layout", "match"),
    [
        ("{}.txt", lambda counts: two_columns(counts, "TPM"), "has TPM.*cannot be compared|has counts.*has TPM"),
        ("{}.txt", lambda counts: two_columns(counts / 7, "count"), "fractions.*cannot be compared"),
        ("{}.tpm.txt", lambda counts: two_columns(counts, "value"), "TPM.*cannot be compared"),
    ],
)
def test_counts_are_never_mixed_with_tpm(tmp_path, form, layout, match):
    write(tmp_path, "{}.txt", two_columns, COUNTS[SAMPLES[:3]])
    write(tmp_path, form, layout, COUNTS[SAMPLES[3:]])
    with pytest.raises(ValueError, match=match):
        read(tmp_path, None)


@pytest.mark.parametrize(
    ("endings", "match"),
    [
        (["_count"] * 3 + ["_TPM"] * 2, r"'wt1_count' has counts, and '\w+_TPM' has TPM"),
        (["_L001_TPM", "_L002_TPM"], "lanes of TPM"),
    ],
)
def test_columns_of_tpm_are_not_mixed_or_summed(tmp_path, endings, match):
    if len(endings) == len(SAMPLES):
        table = COUNTS.set_axis(COUNTS.columns + endings, axis=1)
    else:
        table = pd.concat(map(COUNTS.add_suffix, endings), axis=1)
    table.to_csv(tmp_path / "in")
    with pytest.raises(ValueError, match=match):
        read(tmp_path)


@pytest.mark.parametrize(("form", "has_sheet"), [("{}.txt", False), ("{}.txt", True), ("GSM{i}_{}.txt", True)])
def test_a_treatment_may_be_called_like_a_unit(tmp_path, form, has_sheet):
    counts = COUNTS.set_axis(["ctl_1", "ctl_2", "ctl_3", "CPM_1", "CPM_2"], axis=1)
    write(tmp_path, form, lambda own: two_columns(own, own.name), counts)
    adata, notes = read(tmp_path, list(counts) if has_sheet else None)
    assert_is(adata, counts)
    assert "not counts" not in notes


@pytest.mark.parametrize("title", ["exon_count", "total_reads"])
def test_a_column_about_the_genes_or_the_sample_is_not_taken_for_counts(tmp_path, title):
    def layout(counts):
        other = range(len(counts)) if title == "exon_count" else [counts.sum()] * len(counts)
        return [["gene", title, "value"], *zip(counts.index, other, counts, strict=True)]

    write(tmp_path, "{}.txt", layout)
    with pytest.raises(ValueError, match=rf"same numbers in '{title}'.*quantity"):
        read(tmp_path)
    assert_is(read(tmp_path, quantity="value")[0])


def test_a_folder_for_each_lane(tmp_path):
    write(tmp_path, "lane1/{}.txt", htseq, COUNTS // 3)
    write(tmp_path, "lane2/{}.txt", htseq, COUNTS - COUNTS // 3)
    assert_is(read(tmp_path)[0])


def test_parts_that_may_be_lanes_are_told_how_to_be_summed(tmp_path):
    write(tmp_path, "{}_L1.txt", htseq)
    write(tmp_path, "{}_L2.txt", htseq, COUNTS // 3)
    with pytest.raises(ValueError, match=r"'L1', 'L2'.*to be summed need names"):
        read(tmp_path)


def test_tpm_is_known_by_its_total_among_estimated_counts(tmp_path):
    estimates, tpm = COUNTS * 1000.37, (COUNTS / COUNTS.sum() * 1e6).round(2)
    write(tmp_path, "{}.txt", htseq, estimates.assign(wt2=tpm["wt2"]))
    with pytest.raises(ValueError, match=r"wt2\.txt has a total of a million, as TPM have"):
        read(tmp_path)


def test_tpm_alone_is_called_that(tmp_path):
    write(tmp_path, "{}.txt", lambda counts: two_columns(counts / 8, "TPM"))
    adata, notes = read(tmp_path)
    assert_is(adata, COUNTS / 8)
    assert "hold TPM, and not counts" in notes


def test_two_files_for_a_sample_are_shown(tmp_path):
    write(tmp_path, "GSM{i}_{}_exon.txt", htseq)
    write(tmp_path, "GSM{i}_{}_intron.txt", htseq, COUNTS // 4)
    with pytest.raises(ValueError, match=r"'wt1' could be any of 'GSM1_wt1_exon.txt', 'GSM1_wt1_intron.txt'.*quantity"):
        read(tmp_path)
    assert_is(read(tmp_path, quantity="intron")[0], COUNTS // 4)


def test_a_file_that_holds_two_samples_is_shown(tmp_path):
    write(tmp_path, "GSM{i}_{}.txt", htseq, COUNTS.rename(columns={"wt2": "wt2_vs_wt10"}))
    with pytest.raises(ValueError, match=r"'GSM2_wt2_vs_wt10.txt' could be any of the samples 'wt2', 'wt10'"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("form", "stranger"),
    [
        ("{}_S{i}_L001.txt", "Water_S4_L001.txt"),
        ("run{i}/{}_counts.txt", "S4/C7_counts.txt"),
        ("GSM{i}_{}.txt", "GSM9_S4.5.txt"),
    ],
)
def test_a_sample_with_no_file_does_not_take_anothers(tmp_path, form, stranger):
    counts = COUNTS.set_axis(["S1", "S2", "S3", "S7", "S8"], axis=1)
    write(tmp_path, form, htseq, counts)
    save(tmp_path / "in" / stranger, htseq(counts["S1"] * 2))
    adata, notes = read(tmp_path, [*counts, "S4"])
    assert_is(adata, counts)
    assert "rows 'S4', which are not in the table" in notes


@pytest.mark.parametrize("shape", ["folder", "wide"])
@pytest.mark.parametrize("form", ["{}", "{}_counts"])
@pytest.mark.parametrize(("last", "is_taken"), [("ko_2_LPS", False), ("non-ko_2", False), ("GSM7_ko_2", True)])
def test_among_names_spelled_alike_a_further_word_makes_another_sample(tmp_path, shape, form, last, is_taken):
    samples = ["wt_1", "wt_2", "non-ko_1", "ko_1", "ko_2"]
    saved = COUNTS.set_axis([form.format(name) for name in (*samples[:-1], last)], axis=1)
    if shape == "folder":
        write(tmp_path, "{}.txt", htseq, saved)
    else:
        saved.to_csv(tmp_path / "in")
    adata, notes = read(tmp_path, samples)
    assert_is(adata, COUNTS.set_axis(samples, axis=1).iloc[:, : 4 + is_taken])
    assert ("rows 'ko_2', which are not in the table" in notes) != is_taken


def test_names_may_end_in_a_sign_and_the_odd_match_is_shown_first(tmp_path):
    counts = COUNTS.set_axis(["CD4+", "CD4-", "CD4", "A(1)", "B_again"], axis=1)
    write(tmp_path, "GSM{i}_{}.txt", htseq, counts)
    adata, notes = read(tmp_path, ["CD4+", "CD4-", "CD4", "A(1)", "B"])
    assert_is(adata, counts.rename(columns={"B_again": "B"}))
    assert "whole words: 'GSM5_B_again.txt' is 'B'" in notes
    assert "'GSM5_B_again.txt' is named unlike the others" in notes


@pytest.mark.parametrize(
    ("layout", "match"),
    [
        (lambda counts: [["chr1", n] for n in counts], "no column of ids that tells their rows apart"),
        (lambda counts: [["first", "NA"], *htseq(counts)], "has no number for 'first'"),
        (lambda counts: htseq(counts.rename({"ENSG00001.1": "ENSG00002.1"}).sort_values()), "cannot be paired"),
    ],
)
def test_rows_that_cannot_be_joined_are_refused(tmp_path, layout, match):
    write(tmp_path, "{}.txt", layout)
    with pytest.raises(ValueError, match=match):
        read(tmp_path)


def test_reads_per_million_are_no_counts(tmp_path):
    header = "miRNA_ID read_count reads_per_million_miRNA_mapped cross-mapped"
    write(tmp_path, "{}.txt", lambda counts: rows(header, counts, lambda n: [n, n / 8, "N"]))
    assert_is(read(tmp_path)[0])


def lanes_of(counts):
    """Give the first samples two lanes, and the last one."""
    first = counts.iloc[:, :-1] // 3
    rest = counts - first.reindex(columns=counts.columns, fill_value=0)
    return pd.concat([first.add_suffix("_S3_L001"), rest.add_suffix("_S3_L002")], axis=1)


@pytest.mark.parametrize("shape", ["folder", "wide", "turned", "long"])
def test_lanes_are_summed_in_files_columns_and_rows(tmp_path, shape):
    lanes, options = lanes_of(COUNTS).rename_axis(index="gene", columns="run"), {}
    if shape == "folder":
        write(tmp_path, "{}.txt", htseq, lanes)
    elif shape == "long":
        lanes.stack().rename("count").to_csv(tmp_path / "in")
        options = {"long": ("run", "gene", "count")}
    else:
        (lanes if shape == "wide" else lanes.T).to_csv(tmp_path / "in")
    adata, notes = read(tmp_path, **options)
    assert_is(adata)
    assert "Summed the lanes of" in notes


def test_lanes_of_tpm_are_not_summed(tmp_path):
    (lanes_of(COUNTS) / 7).to_csv(tmp_path / "in")
    with pytest.raises(ValueError, match="several lanes, but the values are not whole counts"):
        read(tmp_path)


def test_lanes_that_stay_apart_are_warned_of(tmp_path):
    write(tmp_path, "{}.txt", htseq, lanes_of(COUNTS))
    adata, notes = read(tmp_path, None)
    assert adata.n_obs == 9
    assert "look like lanes, but each was read as a sample" in notes


def test_columns_are_matched_as_whole_words(tmp_path):
    COUNTS.set_axis([f"run{i}/{name}_S{9 - i}.bam" for i, name in enumerate(SAMPLES)], axis=1).to_csv(tmp_path / "in")
    adata, notes = read(tmp_path, SAMPLES[::-1])
    assert_is(adata)
    assert "'run2/wt10_S7.bam' is 'wt10'" in notes


def test_star_without_gene_ids_names_the_annotation(tmp_path):
    write(tmp_path, "{}.tab", star, COUNTS[:1].set_axis(["MissingGeneID"]))
    with pytest.raises(ValueError, match="one gene, 'MissingGeneID': STAR found no gene ids"):
        read(tmp_path)


@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_an_archive_is_to_be_unpacked(tmp_path, mode):
    write(tmp_path, "{}.txt.gz", htseq)
    with tarfile.open(tmp_path / "RAW.tar", mode) as archive:
        archive.add(tmp_path / "in", "in")
    with pytest.raises(ValueError, match=r"tar archive\. Unpack it"):
        read(tmp_path, source="RAW.tar")
