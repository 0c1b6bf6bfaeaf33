"""One annotation, in the layouts of those who publish it and of those who save it again."""

import gzip

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import combatcor as cc

from helpers import counts, ignoring

IDS = [f"ENSMUSG{i:011}" for i in range(1, 7)]
SYMBOLS = ["Actb", "H2-K1", "", "0610007P14Rik", "a;b", "Fos"]
GENES = list(zip(IDS, SYMBOLS, strict=True))


def feature(kind, attributes):
    return f"chr1\tsource\t{kind}\t10\t90\t.\t+\t.\t{attributes}\n"


def ensembl_gtf(version=""):
    lines = ["#!genome-build GRCm39\n"]
    for name, symbol in GENES:
        attributes = f'gene_id "{name}{version}"; gene_version "2";' + f' gene_name "{symbol}";' * bool(symbol)
        lines += [feature(kind, f'{attributes} gene_biotype "lncRNA"; level 2;') for kind in ("gene", "exon")]
    return "".join(lines)


def exons_only():
    """The symbol comes only with a gene's second line."""
    first = (feature("exon", f'transcript_id "t"; gene_id "{name}";') for name in IDS)
    return "".join([*first, *(feature("exon", f'gene_id "{name}"; gene_name "{s}";') for name, s in GENES)])


def gff3(attributes):
    lines = ["##gff-version 3\n", feature("chromosome", "ID=chromosome:1;Name=one")]
    for i, (name, symbol) in enumerate(GENES):
        lines.append(feature(["gene", "ncRNA_gene", "pseudogene"][i % 3], attributes(name, symbol.replace(";", "%3B"))))
        lines += [feature("mRNA", f"ID=transcript:t{i};Parent=gene:{name};Name={symbol}-201"), "###\n"]
    return "".join([*lines, "##FASTA\n>1\nACGT\n"])


def as_table(names, sep=",", **options):
    return pd.DataFrame(GENES, columns=names).to_csv(sep=sep, **{"index": False, **options})


FORMS = {
    "Ensembl.gtf": ensembl_gtf(),
    "GENCODE.gtf": ensembl_gtf(".12"),
    "exons.gtf": exons_only(),
    "Ensembl.gff3": gff3(lambda name, symbol: f"ID=gene:{name};" + f"Name={symbol};" * bool(symbol) + "biotype=x"),
    "GENCODE.gff3": gff3(lambda name, symbol: f"ID={name}.3;gene_id={name}.3;gene_type=x;gene_name={symbol}"),
    "BioMart.txt": as_table(["Gene stable ID", "Gene name"], "\t"),
    "R.csv": as_table(["ENSEMBL", "SYMBOL"], index=True, quoting=1).replace('""\n', "NA\n"),
    "Excel.csv": "Mouse genes;\n\n" + as_table(["id", "symbol"], ";"),
    "no header.tsv": as_table(["id", "symbol"], "\t", header=False),
    "write.table.tsv": as_table(["ENSEMBL", "SYMBOL"], "\t", index=True).lstrip("\t"),
    "UCSC.tsv": "#name\tgeneSymbol\tspID\tmRNA\n" + "".join(f"{name}\t{symbol}\t\t\n" for name, symbol in GENES),
    "features.tsv": "".join(f"{name}\t{symbol}\tGene Expression\n" for name, symbol in GENES),
    "orthologues.csv": "Gene stable ID,Gene name,Mouse gene stable ID,Mouse gene name\n"
    + "".join(f"ENSG{i},HUMAN{i},{name},{symbol}\n" for i, (name, symbol) in enumerate(GENES)),
    "any header.csv": as_table(["a", "b"]),
    "symbols first.csv": as_table(["id", "mgi_symbol"], columns=["mgi_symbol", "id"]),
}


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(content, name="genes.txt", ids=IDS, **more):
    pd.DataFrame({**more, "s1": 5, "s2": 7}, pd.Index(ids, name="gene_id")).to_csv("counts.csv")
    if content is not None:
        with open(name, "wb") as file:
            file.write(content if isinstance(content, bytes) else content.encode())
    return cc.io.read("counts.csv", annotation=name)


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("version", ["", ".4"])
def test_every_form_gives_the_same_symbols(name, version):
    ids, text = [own + version for own in IDS[::-1]], FORMS[name]
    for content in (text, gzip.compress(text.encode()), text.replace("\n", "\r\n").encode("utf-8-sig")):
        var = read(content, name, ids).var
        assert var.index.tolist() == ids
        assert var.iloc[:, 0].to_dict() == dict(zip(ids, SYMBOLS[::-1], strict=True))
        assert var.columns[0] == "symbol"


def test_a_workbook():
    pd.DataFrame(GENES, columns=["id", "Symbol"]).to_excel("genes.xlsx", index=False)
    assert read(None, "genes.xlsx").var["symbol"].tolist() == SYMBOLS


def test_the_other_columns_come_too():
    assert read(ensembl_gtf()).var.iloc[0].to_dict() == {"symbol": "Actb", "biotype": "lncRNA", "chromosome": "chr1"}
    table = pd.DataFrame({"GENENAME": "a long name", "ENSEMBL": IDS, "SYMBOL": SYMBOLS})
    assert read(table.to_csv(index=False)).var.iloc[0].to_dict() == {"symbol": "Actb", "GENENAME": "a long name"}


def test_entrez_ids_match_ncbis_file_and_never_the_numbers_of_rows():
    lines = (feature("gene", f"ID=gene-{s};Dbxref=GeneID:{i},HGNC:9;Name={s}") for i, s in [(1, "A1BG"), (2, "A2M")])
    assert read("".join(lines), ids=["2", "1"]).var["symbol"].tolist() == ["A2M", "A1BG"]
    table = pd.DataFrame({"entrez": [3, 1, 2], "symbol": ["C", "A", "B"]}, index=[1, 2, 3])
    assert read(table.to_csv(), ids=["1", "2", "3"]).var["symbol"].tolist() == ["A", "B", "C"]


def test_only_ensembls_numbers_are_versions():
    with pytest.warns(cc.AnalysisWarning, match="1 of the 2 ids found no match in genes.txt .'Y74C9A.3'."):
        var = read("id,symbol\nY74C9A.2,nlp-40\nY74C9A.1,other\n", ids=["Y74C9A.2", "Y74C9A.3"]).var
    assert var["symbol"].tolist() == ["nlp-40", ""]


def test_what_finds_no_match_is_counted_and_keeps_the_symbol_that_it_had():
    with pytest.warns(cc.AnalysisWarning, match="2 of the 8 ids found no match .*, and 1 more have no symbol"):
        adata = read(ensembl_gtf(), ids=[*IDS, "GFP", "cre1"], gene_name=[*"abcdef", "Gfp", ""])
    assert adata.var["symbol"].tolist() == ["Actb", "H2-K1", "c", *SYMBOLS[3:], "Gfp", ""]
    assert "2 of the 8 ids" in adata.uns["combatcor_read"]["notes"][0]


@pytest.mark.parametrize("step", [1, -1])
def test_of_several_symbols_the_order_of_the_rows_chooses_none(step):
    table = pd.DataFrame([*GENES, (IDS[0], "Aaa"), (IDS[1], ""), GENES[5]], columns=["id", "symbol"])[::step]
    with pytest.warns(cc.AnalysisWarning, match=f"several symbols for '{IDS[0]}'. Each"):
        assert read(table.to_csv(index=False)).var["symbol"].tolist() == ["Aaa", *SYMBOLS[1:]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ensembl_gtf().replace("ENSMUSG", "ENSG"), "None of the genes is in .*'ENSMUSG0+1'.* has 'ENSG0+1'.*species"),
        (ensembl_gtf() + "chr1\tsource\tgene\n", "Line 14 of genes.txt is no feature"),
        (feature("region", "ID=chr1"), "has no genes"),
        (gzip.compress(ensembl_gtf().encode())[:-30], "damaged or cut short"),
        (pd.DataFrame({"id": IDS, "a": "x", "b": "y"}).to_csv(index=False), "which of its columns has the symbols"),
        (pd.DataFrame({"id": IDS, "Gene type": "protein_coding"}).to_csv(index=False), "which of its columns"),
        (pd.DataFrame({"id": IDS, "GENENAME": [f"protein {i}" for i in IDS]}).to_csv(), "which of its columns"),
        ("", "is empty"),
    ],
    ids=range(8),
)
def test_refusals(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("use_raw", [False, True])
def test_symbols_reach_the_table_the_plots_the_sets_and_the_report(tmp_path, use_raw):
    adata = counts(120)
    adata.var_names = [f"ENSG{i:011}.{i % 3 + 1}" for i in range(120)]
    adata.X[(adata.obs["status"] == "treated").to_numpy(), :15] *= 4
    adata.raw = adata.copy()
    adata[:, : 100 if use_raw else 120].copy().write_h5ad("study.h5ad")
    lines = (feature("gene", f'gene_id "ENSG{i:011}";' + f' gene_name "Sym{i}";' * (i != 1)) for i in range(120))
    (tmp_path / "genes.gtf").write_text("".join(lines), encoding="utf-8")
    adata = cc.io.read("study.h5ad", annotation="genes.gtf")
    with ignoring("by TMM"):
        cc.tl.de(adata, "status", batch_key="batch", use_raw=use_raw)
    symbols = cc.get.de_table(adata).set_index("names")["symbol"].sort_index()
    assert symbols.tolist() == ["Sym0", adata.var_names[1], *(f"Sym{i}" for i in range(2, 120))]
    assert cc.pl.gene(adata, "Sym3")[0].get_title().startswith("Sym3")
    adata.write_h5ad("again.h5ad")
    assert np.array_equal(ad.read_h5ad("again.h5ad").var["symbol"], adata.var["symbol"])
    if not use_raw:
        cc.tl.gene_sets(adata, {"up": [f"Sym{i}" for i in range(15)]})
        assert cc.get.gene_set_table(adata)[["n_genes", "direction"]].to_numpy().tolist() == [[14, "up"]]
        cc.tl.diagnose(adata, n_genes=200)
        cc.report.write(adata, "report.html")
        assert "Strongest evidence: Sym" in (tmp_path / "report.html").read_text(encoding="utf-8")
