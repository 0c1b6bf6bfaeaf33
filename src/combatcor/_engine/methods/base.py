"""What a method is, and what it gives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

from ..._core.arrays import Array
from ..._core.inference import Estimate
from ..model import Model
from ..response import Response
from ..subsample import Subsample


@dataclass(frozen=True)
class Fit:
    #: One for each of ``model.hypothesis.comparisons``, in the unit of the response's values. A gene that cannot be
    #: tested must be NaN, as must one that ``response.varies`` does not flag: its residuals are only rounding.
    #: They may be computed as they are read.
    estimates: Sequence[Estimate]
    #: Flags the matrix's genes that the estimates are of: as a rule ``response.logs.genes``.
    genes: Array
    #: The means to report for those genes, if they are not those of the response's logs.
    means: Array | None = None
    #: What was estimated for the whole study, to be stored among the ``params``.
    params: Mapping[str, Any] = field(default_factory=dict)
    #: Further columns of the table, each with a value per gene.
    columns: Mapping[str, Array] = field(default_factory=dict)
    #: The covariance between samples that the fit used, where it built one.
    sigma: Array | None = None
    #: The subsample that it drew, if any. The checks then need not draw it again.
    subsample: Subsample | None = None


@dataclass(frozen=True)
class Method:
    """All that the rest of the package knows about a method. The defaults claim nothing for it."""

    #: What the user types.
    name: str
    #: What a reader calls it.
    title: str
    #: Fits every gene once, and estimates every comparison.
    fit: Callable[[Model, Response], Fit]
    #: For the methods paragraph. The references are those of ``report/_references.py`` that it names.
    sentence: str
    #: The sentence where ``params["moderate"]`` is False, if that makes it another, published, method.
    unmoderated: str | None = None
    #: The correction that it follows. Such a method needs batches.
    correction: Literal["combat", "anova"] | None = None
    #: Whether it tests adjusted values as if there had never been batches.
    ignores_batch: bool = False
    #: Whether it uses the Σ that the correction leaves.
    uses_sigma: bool = False
    #: Whether it can take a Σ of the user's own.
    own_sigma: bool = False
    #: How many subject keys it takes.
    subjects: Literal["none", "one", "several"] = "none"
    #: Precision weights per sample, or per value too. For the latter, counts come as voom's logs and weights.
    weights: Literal["none", "samples", "values"] = "none"
    #: When variances are moderated across genes by default. Unless it is "never", the fit must obey ``model.moderate``.
    moderate: Literal["never", "on request", "for counts", "always"] = "never"
    #: Whether it allows for unequal variances, by default. The fit must then obey ``model.equal_var``, or refuse it.
    group_variances: bool = False
    #: Whether it fits counts by the count model, and normalises them and intensities by the mode of the effects.
    #: Counts that are zero throughout a batch, and plentiful elsewhere, are then taken as missing.
    models_counts: bool = False
    #: Whether the tested factor may have thousands of levels, as in a screen.
    screens: bool = False
    #: Whether it has a joint test.
    joint: bool = False
    #: Whether the scores of gene sets can be tested by it. That needs standard errors, and no correction across genes.
    tests_sets: bool = False
    #: Whether its statistic is the effect over its standard error, so that it can be tested against a threshold.
    tests_effect: bool = True
    #: Gives the reasons why it is too liberal on a study.
    caveats: Callable[[Model, Response], list[str]] | None = None
    #: Its place among the methods that a diagnosis may advise, the preferred first. Others are only shown there.
    advised: int | None = None
    peer_reviewed: bool = False
    #: The public step that runs it alone, if there is one.
    step: Literal["gls_de", "pb_test"] | None = None

    def moderates(self, asked: bool | None, *, counts: bool) -> bool:
        by_default = self.moderate == "always" or (counts and self.moderate == "for counts")
        return by_default if asked is None else bool(asked)

    def equal_variances(self, asked: bool | None, moderate: bool | None = None) -> bool:
        """Settle ``equal_var``. Where a method becomes a published one without moderation, it then does no more."""
        as_published = self.unmoderated is not None and moderate is not None and not moderate
        return (as_published or not self.group_variances) if asked is None else bool(asked)


#: A published test by least squares, which ``tl.gls_de`` runs too.
linear_method = partial(Method, moderate="on request", joint=True, peer_reviewed=True, step="gls_de")
