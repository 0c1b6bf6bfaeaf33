"""The papers that a report can cite."""

from typing import NamedTuple


class Reference(NamedTuple):
    authors: str
    source: str
    doi: str


REFERENCES = (
    Reference("Ashburner et al. 2000", "Nat Genet 25:25", "10.1038/75556"),
    Reference("Benjamini and Hochberg 1995", "J R Stat Soc B 57:289", "10.1111/j.2517-6161.1995.tb02031.x"),
    Reference("Chen et al. 2016", "F1000Research 5:1438", "10.12688/f1000research.8987.2"),
    Reference("Firth 1993", "Biometrika 80:27", "10.1093/biomet/80.1.27"),
    Reference("Hoffman and Roussos 2021", "Bioinformatics 37:192", "10.1093/bioinformatics/btaa687"),
    Reference("Hoffman and Schadt 2016", "BMC Bioinformatics 17:483", "10.1186/s12859-016-1323-z"),
    Reference("Johnson et al. 2007", "Biostatistics 8:118", "10.1093/biostatistics/kxj037"),
    Reference("Kenward and Roger 1997", "Biometrics 53:983", "10.2307/2533558"),
    Reference("Kuznetsova et al. 2017", "J Stat Softw 82(13):1", "10.18637/jss.v082.i13"),
    Reference("Law et al. 2014", "Genome Biology 15:R29", "10.1186/gb-2014-15-2-r29"),
    Reference("Li et al. 2023", "Biostatistics 24:635", "10.1093/biostatistics/kxab039"),
    Reference("McCarthy and Smyth 2009", "Bioinformatics 25:765", "10.1093/bioinformatics/btp053"),
    Reference("Nygaard et al. 2016", "Biostatistics 17:29", "10.1093/biostatistics/kxv027"),
    Reference("Robinson and Oshlack 2010", "Genome Biology 11:R25", "10.1186/gb-2010-11-3-r25"),
    Reference("Smyth 2004", "Stat Appl Genet Mol Biol 3:3", "10.2202/1544-6115.1027"),
    Reference("Stephens 2017", "Biostatistics 18:275", "10.1093/biostatistics/kxw041"),
    Reference("Zhang et al. 2019", "BMC Bioinformatics 20:185", "10.1186/s12859-019-2783-8"),
    Reference("Zhang et al. 2020", "NAR Genom Bioinform 2:lqaa078", "10.1093/nargab/lqaa078"),
)


def cited(text: str) -> list[Reference]:
    plain = text.replace("(", "").replace(")", "")
    return [reference for reference in REFERENCES if reference.authors in plain]
