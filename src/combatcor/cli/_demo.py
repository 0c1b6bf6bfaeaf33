"""``combatcor demo``."""

from argparse import Namespace
from itertools import count
from pathlib import Path
from textwrap import fill
from typing import Any

import pandas as pd
from anndata import AnnData

from .. import datasets, get, tl
from .._engine.methods import AUTO, DEFAULT, PUBLISHED
from .._engine.methods.after_correction import NAIVE
from .._messages import collected_warnings, spelled_as
from ._arguments import build_parser, flags
from ._commands import analyse_and_write, kept_warnings, output_names, show_warning
from ._outputs import REPORT, check_free

_BLADDER = f"bladder --groupby status --batch batch --method {AUTO}"
_AIRWAY = "airway --groupby treatment --subject donor --gene-symbols symbol --gene-sets go"
#: Himes et al. (2014) name the first four as known to answer to the drug. The last was their finding.
_KNOWN_GENES = ["DUSP1", "KLF15", "PER1", "TSC22D3", "CRISPLD2"]
_N_PATHWAYS = 3
_WIDTH = 79


def demo(args: Namespace) -> None:
    folders = (Path("combatcor-demo" + (f"-{i}" if i > 1 else "")) for i in count(1))
    folder = args.out or next(path for path in folders if args.force or not path.exists())
    first, second = _request(_BLADDER, folder, args), _request(_AIRWAY, folder / "airway", args)
    for request in (first, second):
        check_free(request.out, output_names(request), force=args.force)

    held: list[str] = []
    bladder = _analyse(first, datasets.bladder(), held)
    findings = get.diagnosis(bladder).findings
    cautions = findings.loc[findings["check"] == "hidden_factor", "advice"].tolist()
    airway = _analyse(second, datasets.airway(), held)
    print(*_three_tests(bladder, caution=bool(cautions)), f"Open {first.out / REPORT}", "", sep="\n")
    print(*_genes(airway), *_pathways(airway), sep="\n")
    print(f"Open {second.out / REPORT}", flush=True)
    for message in held:
        if message not in cautions:
            show_warning(message)


def _request(words: str, folder: Path, args: Namespace) -> Namespace:
    request = build_parser().parse_args(["run", *words.split(), f"--out={folder}"])
    request.force, request.command_line = args.force, args.command_line
    return request


def _analyse(request: Namespace, adata: AnnData, held: list[str]) -> AnnData:
    with spelled_as(flags(request)), kept_warnings(held.append) as messages:
        return analyse_and_write(request, adata, messages)[0]


def _three_tests(adata: AnnData, *, caution: bool) -> list[str]:
    design, simulated = pd.crosstab(adata.obs["status"], adata.obs["batch"]), get.diagnosis(adata).methods
    lines = [
        _paragraph(
            f"1. BATCHES. Bladder cancer (Dyrskjøt et al. 2004): {adata.n_obs} arrays, {adata.n_vars:,} probes. "
            f"Of its {design.shape[1]} batches, {((design > 0).sum() == 1).sum()} hold only one group."
        ),
        "",
        f"  {'':<30}{'false alarms':>12}{'power':>8}{'probes at 5% FDR':>19}",
    ]
    for method in (NAIVE, PUBLISHED, DEFAULT):
        title = f"{method.title} (the default)" if method is DEFAULT else method.title
        called, rates = _count_genes(adata, "status", batch_key="batch", method=method.name), simulated.loc[method.name]
        lines.append(f"  {title:<30}{rates['false_positive_rate']:>12.1%}{rates['power']:>8.0%}{called:>19,}")
    reading = (
        "False alarms (unchanged probes with p < 0.05) should be 5%. They and the power come from simulating this "
        "design by the default's own model, which is not peer-reviewed."
    )
    lines += ["", _paragraph(reading)]
    if caution:
        warning = (
            "Caution: a pattern that no recorded batch explains goes with cancer. If it is handling and not biology, "
            "all three tests are misled."
        )
        lines.append(_paragraph(warning))
    return lines


def _genes(adata: AnnData) -> list[str]:
    table = get.de_table(adata, "de")
    lines = [
        _paragraph(
            f"2. COUNTS AND DONORS. Airway cells of {adata.obs['donor'].nunique()} donors, with and without "
            f"dexamethasone (Himes et al. 2014). At 5% FDR, {_n_called(table):,} of {len(table):,} genes respond. "
            f"A test that ignores the donors finds {_count_genes(adata, 'treatment'):,}."
        ),
        "",
        f"  {'Known targets of the drug':<30}{'fold change':>12}{'95% interval':>16}{'FDR':>11}",
    ]
    for gene in table[table["symbol"].isin(_KNOWN_GENES)].itertuples():
        interval = f"{2**gene.ci_low:.1f} to {2**gene.ci_high:.1f}"
        lines.append(f"  {gene.symbol:<30}{2**gene.logfoldchanges:>12.1f}{interval:>16}{gene.pvals_adj:>11.0e}")
    return [*lines, ""]


def _pathways(adata: AnnData) -> list[str]:
    table = get.gene_set_table(adata, "de", distinct=True)
    rising = table[(table["pvals_adj"] < 0.05) & (table["direction"] == "up")]
    lines = [f"  {'The top pathways that go up':<51}{'genes':>7}{'FDR':>11}"]
    for pathway in rising.head(_N_PATHWAYS).itertuples():
        lines.append(f"  {pathway.set:<51.51}{pathway.n_genes:>7}{pathway.pvals_adj:>11.0e}")
    return [*lines, ""]


def _paragraph(text: str) -> str:
    return fill(text, _WIDTH, break_on_hyphens=False)


def _n_called(table: pd.DataFrame) -> int:
    return int((table["pvals_adj"] < 0.05).sum())


def _count_genes(adata: AnnData, groupby: str, **options: Any) -> int:
    with collected_warnings():  # these tests are only there to be compared with
        return _n_called(get.de_table(tl.de(adata, groupby, copy=True, **options), "de"))
