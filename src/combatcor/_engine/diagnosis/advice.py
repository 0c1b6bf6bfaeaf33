"""A diagnosis in plain words."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ..methods import METHODS, Method

#: A loss of power counts from this size, and from four of its standard errors.
_POWER_SLACK = 0.05
_BALANCED = 1.05
_LARGE_VARIANCE_EFFECT = 1.5


def recommend(
    rates: pd.DataFrame, run: Method, n_genes: int, warned: Collection[str], findings: pd.DataFrame
) -> tuple[str, str, bool]:
    """Keep the method that was run, unless it breaks its level or clearly loses power.

    Give the method to use, the verdict in words, and whether the one that was run is to be kept.
    """
    rates = rates.set_index("method")
    fpr, power = rates["false_positive_rate"], rates["power"]
    unequal = (findings["urgent"] & (findings["check"] == "group_variance")).any()
    doubts = findings[findings["level"] == "warning"]
    liberal = fpr > 0.05 + max(0.01, 4 * np.sqrt(0.05 * 0.95 / (0.9 * n_genes)))

    def sound(method: Method) -> bool:
        return not liberal[method.name] and method.name not in warned and (method.group_variances or not unequal)

    candidates = [METHODS[name] for name in rates.index if METHODS[name].advised is not None and name != run.name]
    others = sorted(filter(sound, candidates), key=lambda method: method.advised or 0)
    slack = max(_POWER_SLACK, 4 * np.sqrt(0.5 / (0.1 * n_genes)) * np.sqrt(power[run.name] * (1 - power[run.name])) * 2)
    figures = f"{fpr[run.name]:.1%} of unchanged genes at p < 0.05"
    title = run.title[0].upper() + run.title[1:]
    if liberal[run.name] or (run.advised is None and run.ignores_batch):
        verdict, keep = f"{title} cannot be trusted here: it calls {figures} in a simulation of your design.", False
    elif not sound(run):
        cause = "is often too liberal on designs like this" if run.name in warned else "assumes equal variances"
        verdict, keep = f"{title} {cause}. In a simulation of your design it calls {figures}.", False
    else:
        claim = "holds its error rate in" if doubts.empty else "was run on"
        verdict = f"{title} {claim} a simulation of your design: it calls {figures}, with {power[run.name]:.0%} power."
        others = [method for method in others if power[method.name] > power[run.name] + slack]
        keep = not others
    best = run if keep or not others else others[0]
    if best != run:
        verdict += f" Use {best.title}, which calls {fpr[best.name]:.1%}, with {power[best.name]:.0%} power."
    elif not keep:
        verdict += " No other method does better, so be cautious."
    if not doubts.empty:
        checks = ", ".join(dict.fromkeys(doubts["check"].str.replace("_", " ")))
        if doubts["urgent"].any():
            verdict = f"Do not rely on these p-values until you have dealt with the warnings ({checks}). {verdict}"
        else:
            verdict += f" A simulation cannot vouch for your own data, so read the warnings ({checks})."
    if not best.peer_reviewed:
        verdict += (
            f" {best.title[0].upper() + best.title[1:]} is not peer-reviewed, and the simulation follows its model."
        )
    return best.name, verdict, keep


def papers_advice(inflation: float, variance_effect: float) -> str:
    """Follow Figure 6 of Li et al. (2023). The paper gives no thresholds, so these are ours."""
    if inflation < _BALANCED:
        return "The design is balanced: use ComBat, then an ordinary test."
    if variance_effect >= _LARGE_VARIANCE_EFFECT:
        return "The design is unbalanced and the variance effects are large: use ComBat, then an ordinary test."
    return "The design is unbalanced and the variance effects are small: use ComBat+Cor or the one-step test."
