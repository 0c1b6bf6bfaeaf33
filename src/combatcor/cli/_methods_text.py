"""The methods paragraph of the report, with the references that it cites."""

from typing import Any

from .. import __version__
from ._analysis import Analysis

_REFERENCES = {
    "Benjamini and Hochberg 1995": "J R Stat Soc B 57:289.",
    "Chen et al. 2016": "F1000Research 5:1438.",
    "Johnson et al. 2007": "Biostatistics 8:118.",
    "Kenward and Roger 1997": "Biometrics 53:983.",
    "Law et al. 2014": "Genome Biology 15:R29.",
    "Li et al. 2023": "Biostatistics 24:635.",
    "Nygaard et al. 2016": "Biostatistics 17:29.",
    "Robinson and Oshlack 2010": "Genome Biology 11:R25.",
    "Smyth 2004": "Stat Appl Genet Mol Biol 3:3.",
    "Zhang et al. 2019": "BMC Bioinformatics 20:185.",
}
_COMBAT = "Batch effects were removed with ComBat (Johnson et al. 2007), preserving the variables of the model. "
_PB = (
    "Genes were tested by the PB-transformed {} (Zhang et al. 2019), "
    "with Kenward-Roger degrees of freedom (Kenward and Roger 1997)."
)
_TESTS = {
    "combat_cor": _COMBAT + "Genes were tested by generalised least squares, under the covariance that this correction "
    "leaves between samples (ComBat+Cor, with ζ = 1/n; Li et al. 2023).",
    "naive": _COMBAT + "Genes were tested by ordinary least squares, which ignores the correlation that this "
    "leaves between samples, so these p-values are not valid (Nygaard et al. 2016).",
    "calibrated": "Genes were tested by calibrated GLS, a combatcor method that is not peer-reviewed. It fits a mean "
    "and a variance per gene and batch, as in the model of ComBat (Johnson et al. 2007), and moderates the variances "
    "across genes (Smyth 2004).",
    "one_step": "Genes were tested by a linear model of the uncorrected values.",
    "nygaard": "Batch means were removed by two-way ANOVA, and genes were tested by a corrected F-test "
    "(Nygaard et al. 2016).",
    "pb_t": _PB.format("t-test"),
    "pb_wilcoxon": _PB.format("Wilcoxon signed-rank test"),
}


def methods_text(analysis: Analysis) -> tuple[str, list[str]]:
    args, method = analysis.args, analysis.method
    counts = args.counts or args.sample_key is not None
    terms = [args.groupby, *args.covariates, *filter(None, [args.batch])]
    unit = "sample and cell type" if args.cell_type else "sample"
    sentences: list[Any] = [
        args.sample_key and f"Counts were summed per {unit}, over at least {args.min_cells} cells.",
        counts
        and "Genes with low counts were dropped (Chen et al. 2016), and libraries were normalised by TMM (Robinson and "
        "Oshlack 2010). Counts were turned into log2 counts per million"
        + (", with voom precision weights (Law et al. 2014)." if method in ("calibrated", "one_step") else "."),
        _TESTS[method],
        counts and method == "one_step" and "Variances were moderated across genes (Smyth 2004).",
        f"The terms of the model were: {', '.join(terms)}.",
        args.weights and f"Samples were weighted by {args.weights}.",
        args.subject and f"Samples of the same {args.subject} shared one correlation, estimated from all genes.",
        analysis.params.get("rho") and f"Its estimate was {analysis.params['rho']:.3f}.",
        "P-values were adjusted for the false discovery rate within each comparison (Benjamini and Hochberg 1995).",
        f"The analysis used combatcor {__version__}.",
    ]
    text = " ".join(filter(None, sentences))
    return text, [f"{name}. {source}" for name, source in _REFERENCES.items() if name in text]
