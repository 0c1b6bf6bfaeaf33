"""What the values of a matrix look like. Every entry point asks here, so that all give the same advice."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core.arrays import Array
from .._messages import check_option, either, option, warn
from .access import Matrix, describe, some_rows

KINDS = ("counts", "log", "tpm", "intensity", "beta")
#: Logs stay below this: 2 to this power is past any instrument, and a PCR has fewer cycles.
_HIGHEST_LOG = 60
#: How genes differ from each other is judged on no fewer.
_ENOUGH_TO_COMPARE = 20
#: So many genes may be out of line, through a slip or a spike-in, and decide nothing.
_STRAYS = 2


@dataclass(frozen=True)
class Look:
    """``fits`` are the kinds of values that this may be. If it is ``plain``, the first can be taken unasked."""

    fits: tuple[str, ...]
    description: str
    plain: bool = False
    remedy: str = ""

    def advice(self) -> str:
        return self.remedy or f"Pass {' or '.join(option('values', kind) for kind in self.fits)}"


_LOGS = Look(("log",), "looks like logs", plain=True)
_COUNTS = Look(("counts", "tpm", "intensity"), "looks like raw counts", plain=True)


def look_at(matrix: Matrix) -> Look:
    """Take values for counts or for logs only on evidence that they are. Anything else has to be named."""
    rows = some_rows(matrix)
    rows[np.isinf(rows)] = np.nan
    if not (rows > 0).any():
        return _LOGS
    if np.nanmin(rows) < 0:
        return _with_negatives(rows)
    rows = rows[:, (rows > 0).any(axis=0)]
    positive, top = rows[rows > 0], np.nanmax(rows)
    whole = np.mean(positive == np.rint(positive))
    # Counts thin out towards zero. A measurement that failed leaves a gap between its zero and the rest.
    has_zeros = np.mean(rows == 0) > 0.01
    if np.mean(positive <= (200 if has_zeros else 1e4)) < 0.01:
        gaps = ", with 0 for missing" if has_zeros else ""
        return Look(("intensity",), f"does not look like logs or counts, but like intensities{gaps}")
    if top <= 1 and whole < 1:
        return Look(("beta",), "lies between 0 and 1, as proportions of methylation do")
    genes = _Genes.of(rows)
    if top > 1 and genes.have_one_mean():
        if whole < 1 and top <= _HIGHEST_LOG / 2 and _against_logs(rows, genes) is None:
            return Look(("log", "intensity"), "has the same mean in every gene", plain=True)
        return Look(("intensity",), "does not look like logs or counts: every gene is scaled to the same mean")
    if whole == 1:
        return _whole_numbers(rows, genes)
    if (objection := _against_logs(rows, genes)) is None:
        if has_zeros and np.mean(positive <= 10) < 0.01:
            remedy = f"Make the zeros missing (NA), or take the unlogged values with {option('values', 'intensity')}"
            return Look((), "looks like logs of intensities, with 0 for missing", remedy=remedy)
        return _LOGS
    if top <= 100 and np.mean(positive > _HIGHEST_LOG) > 0.05:
        return _percentages()
    if _equal(np.nansum(rows, axis=1)):
        return Look(("tpm",), "does not look like logs or counts: all samples have the same total, as TPM and CPM do")
    # A quantifier gives a whole count to a gene whose reads are all its own.
    if whole > 0.2 and top > _HIGHEST_LOG / 2:
        return Look(_COUNTS.fits, "looks like estimated counts", plain=True)
    return Look(_COUNTS.fits, f"does not look like logs: {objection}")


@dataclass(frozen=True)
class _Genes:
    """The mean and the SD of each gene over the samples in which it was detected, if those are at least three."""

    means: Array
    sds: Array
    n_samples: int

    @classmethod
    def of(cls, rows: Array) -> _Genes:
        values = np.fmax(rows, 0).compress(np.sum(rows > 0, axis=0) > 2, axis=1)
        n_detected = np.count_nonzero(values, axis=0)
        means = values.sum(axis=0) / n_detected
        sds = np.sqrt(np.sum(((values - means) * (values > 0)) ** 2, axis=0) / (n_detected - 1))
        varies = sds > 1e-9 * means
        return cls(means[varies], sds[varies], len(rows))

    def have_one_mean(self) -> bool:
        """Whether the means are far closer together than chance would leave even those of equal genes."""
        if len(np.unique(self.sds.round(9))) < _ENOUGH_TO_COMPARE:  # copies of a gene count once
            return False
        return bool(np.ptp(np.quantile(self.means, [0.1, 0.9])) < np.median(self.sds) / np.sqrt(self.n_samples) / 2)

    def are_ratios(self) -> bool:
        """Whether the genes lie around 1, and have no levels of their own."""
        if not len(self.means):
            return False
        low, middle, high = np.quantile(self.means, [0.25, 0.5, 0.75])
        return bool(0.7 < middle < 1.5 and high - low < 2 * np.median(self.sds))

    def spread_grows(self) -> bool:
        """Whether the highest genes vary in proportion to their means, as they do before a log and not after.

        The lower ones do so in logs too, near the floor that an added count sets. So do the logs of arrays, through
        their background; but their means are not skewed, and they vary by a small share of them.
        """
        if len(self.means) < _ENOUGH_TO_COMPARE:
            return False
        rising = np.argsort(self.means)[:-_STRAYS]
        middle, top = np.quantile(self.means[rising], [0.5, 0.99])
        high = rising[-max(np.sum(self.means[rising] >= top / 3), len(rising) // 4, _ENOUGH_TO_COMPARE) :]
        means, sds = self.means[high], self.sds[high]
        is_skewed = top > 4 * middle
        is_like_an_array = np.ptp(means) < means.min() or np.median(sds / means) < 0.15
        if is_like_an_array and not (is_skewed and np.ptp(means)):
            return False
        (slope, _), covariance = np.polyfit(np.log(means), np.log(sds), 1, cov=True)
        margin = 2 * np.sqrt(covariance[0, 0])
        if is_skewed:  # as logs seldom are, so it is for them to show that the slope is not 1
            return bool(slope > min(0.5, 1 - margin))
        return bool(slope > max(0.5, margin))


def _with_negatives(rows: Array) -> Look:
    """Logs and centred values reach about as far down as up. Intensities less a background do not."""
    if np.nanmax(rows) <= _HIGHEST_LOG / 2:
        return _LOGS
    low, middle, high, top = np.nanquantile(rows, [0.05, 0.5, 0.95, 0.995])
    far_out = top > max(_HIGHEST_LOG, -8 * low) and np.sum((rows > _HIGHEST_LOG).any(axis=0)) > _STRAYS
    if far_out or high > max(_HIGHEST_LOG / 2, 2 * abs(middle), -4 * low):
        return Look(
            ("intensity",), f"does not look like logs: it reaches {np.nanmax(rows):,.0f}, as raw intensities do"
        )
    return _LOGS


def _whole_numbers(rows: Array, genes: _Genes) -> Look:
    """Tell counts from rounded logs and percentages, which have a ceiling and vary less than Poisson's law allows."""
    top = np.nanmax(rows)
    if top <= 20:
        is_sparse = top > 1 and np.mean(rows == 0) > 0.3
        return _COUNTS if is_sparse else Look(("log", "counts"), "holds small whole numbers", plain=True)
    high = genes.means > top / 2
    is_steady = high.sum() >= _ENOUGH_TO_COMPARE and np.median(genes.sds[high] ** 2 / genes.means[high]) < 0.5
    if top <= _HIGHEST_LOG and is_steady:
        return Look(("log", "counts"), "holds whole numbers that vary less than counts do")
    if top <= 100 and (is_steady or np.mean(rows == 100) > 0.02):
        return _percentages()
    return _COUNTS


def _percentages() -> Look:
    remedy = (
        f"If they are, divide them by 100 and pass {option('values', 'beta')}; for amounts, pass "
        f"{option('values', 'intensity')}"
    )
    return Look(("intensity",), "lies between 0 and 100, as percentages of methylation do", remedy=remedy)


def _against_logs(rows: Array, genes: _Genes) -> str | None:
    """Say why fractions of zero and more cannot be logs, if there is a reason."""
    top = np.nanmax(rows)
    if top > _HIGHEST_LOG / 2:
        middle, high = np.nanquantile(rows, [0.5, 0.95])
        n_beyond = np.sum((rows > _HIGHEST_LOG).any(axis=0))
        if n_beyond > min(_STRAYS, rows.shape[1] / 2) or high > max(_HIGHEST_LOG / 2, 2 * middle):
            return f"it is fractional, and reaches {top:,.0f}"
    if _are_rescaled_counts(rows):
        return "each sample is whole multiples of one fraction, as normalised counts are"
    if genes.spread_grows():
        # Logs of small shares grow so too, but can be undone. The shares themselves have equal totals as they are.
        is_undone = any(_are_logged_counts(rows, base) for base in (np.e, 2, 10))
        if not is_undone or _equal(np.nansum(rows, axis=1)):
            return "the spread of a gene grows with its mean"
    if genes.are_ratios() and np.mean(rows == 0) < 0.1:
        return "the genes all lie around 1, as ratios do"
    return None


def _equal(totals: Array) -> bool:
    totals = totals[totals > 0]
    return len(totals) > 2 and bool(np.ptp(totals) < 2e-3 * totals.mean())


def _are_rescaled_counts(rows: Array) -> bool:
    """Whether most rows are whole multiples of a fraction of their own, as counts divided by a size factor are.

    That holds for any subset of the genes. Halves and tenths come from shared reads and from rounding instead.
    """
    verdicts = []
    for row in rows:
        positive = row[row > 0]
        unit = positive.min(initial=np.inf)
        multiples = positive[(positive > 1.001 * unit) & (positive < 500 * unit)] / unit
        if len(multiples):
            is_own = min(abs(unit - round(unit)), abs(1 / unit - round(1 / unit)) if unit < 1 else 1) > 1e-4
            verdicts.append(is_own and np.abs(multiples - multiples.round()).max() < 2e-3)
    return len(verdicts) > 1 and bool(np.mean(verdicts) > 0.5)


def is_logged_counts(matrix: Matrix, base: float = np.e) -> bool:
    """Whether undoing log1p gives equal totals, or in each row whole multiples of one number."""
    return _are_logged_counts(some_rows(matrix), base)


def _are_logged_counts(rows: Array, base: float) -> bool:
    rows = np.nan_to_num(rows[:6])
    if rows.min() < 0 or rows.max() > 30 or not (rows % 1).any():
        return False
    undone = np.expm1(rows * np.log(base))
    smallest = np.where(undone > 0, undone, np.inf).min(axis=1, keepdims=True)

    def whole(numbers: Array) -> bool:
        small = numbers[(numbers > 1.5) & (numbers < 500)]
        return small.size > 2 and bool(np.abs(small - small.round()).max() < 2e-3)

    return _equal(undone.sum(axis=1)) or whole(undone) or whole(undone / smallest)


def is_scaled(matrix: Matrix) -> bool:
    """Whether most genes have an SD of exactly one, as after ``sc.pp.scale``."""
    if not isinstance(matrix, np.ndarray) or len(matrix) < 3:
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        variance = matrix[:, :: max(matrix.shape[1] // 16, 1)].var(axis=0, dtype=np.float64)
    variance = variance[variance > 0]
    off = np.minimum(np.abs(variance - 1), np.abs(variance * len(matrix) / (len(matrix) - 1) - 1))
    return len(off) > 2 and bool(np.mean(off < 1e-4) > 0.5)


def z_scored(values: Array, codes: Array) -> Array:
    """Give the groups in which most genes have mean 0 and SD 1, or median 0 and MAD 1, but for rounding.

    The SD may be that within the plates of a screen. Values that only come from such a distribution are further off.
    """
    table = pd.DataFrame(np.where(np.isfinite(values), values, np.nan))
    groups = table.groupby(codes)
    n = groups.count().where(lambda counts: counts > 1)
    tolerance, sd = 0.03 / np.sqrt(n), groups.std()
    mad = (table - groups.transform("median")).abs().groupby(codes).median()
    by_mean = (groups.mean().abs() < tolerance) & (sd < 1 + tolerance + 1 / n) & (sd > 0.7)
    by_median = (groups.median().abs() < tolerance) & (np.minimum(abs(mad - 1), abs(1.4826 * mad - 1)) < 0.01)
    # Centred logs have such means too, but not one SD in all genes.
    by_mean &= sd.sub(sd.median(axis=1), axis=0).abs() < tolerance
    fits = (by_mean | by_median).sum(axis=1) > np.maximum(n.count(axis=1) / 2, 4)
    return fits.index[fits].to_numpy()


def settle_kind(matrix: Matrix, layer: str | None, values: str) -> str:
    """Turn the argument ``values`` into one of ``KINDS``. Refuse to guess, and warn about an unlikely choice."""
    check_option(option("values"), values, ("auto", *KINDS))
    look = look_at(matrix)
    if values == "auto":
        if not look.plain:
            raise ValueError(
                f"{describe(layer)} {look.description}. {look.advice()}. "
                f"If these are logs after all, pass {option('values', 'log')}."
            )
        if len(look.fits) == 2:
            other = option("values", look.fits[1])
            warn(f"{describe(layer)} {look.description}, taken for logs. If they are not logs, pass {other}.")
        return look.fits[0]
    if values not in look.fits:
        warn(f"{describe(layer)} {look.description}, yet is taken as {option('values', values)}. {look.advice()}.")
    return values


def warn_unless_logs(matrix: Matrix, layer: str | None) -> None:
    """For the single steps that need logs."""
    look = look_at(matrix)
    if "log" not in look.fits:
        steps = " Or use `pp.log_cpm` or `pp.voom` first, and pass its `layer`." * ("counts" in look.fits)
        where = "" if look.remedy else either(" to `tl.de`", "")
        warn(f"{describe(layer)} {look.description}, and this method needs logs. {look.advice()}{where}.{steps}")


def warn_unless_counts(matrix: Matrix, layer: str | None) -> None:
    """For the single steps that need counts."""
    look = look_at(matrix)
    if "counts" not in look.fits:
        warn(
            f"{describe(layer)} {look.description}. This step needs counts: pass their {option('layer')}. "
            f"{look.advice()}{'' if look.remedy else either(' to `tl.de`', '')} to analyse these values."
        )


def refuse_normalised_cells(matrix: Matrix, layer: str | None, *, was_logged: bool, has_raw: bool) -> None:
    """Tell fractional counts of cells, which may be summed, from normalised values, which may not."""
    if np.dtype(matrix.dtype).kind != "f":
        return
    sample = np.nan_to_num(some_rows(matrix))
    if (sample == np.rint(sample)).all():
        return
    logs = sample.max() < 20 and (was_logged or any(_are_logged_counts(sample, base) for base in (np.e, 2)))
    where = f"pass their {option('layer')}" + (f", or {option('use_raw', True)} if they are in .raw" * has_raw)
    if logs or sample.min() < 0 or _equal(sample.sum(axis=1)) or _are_rescaled_counts(sample):
        raise ValueError(f"{describe(layer)} looks normalised, logged or scaled. Pseudobulk sums raw counts: {where}.")
    if sample.max() < 12 and np.mean(sample[sample > 0] % 1 == 0) < 0.2:
        warn(f"{describe(layer)} is fractional and small, as logs are. If it does not hold counts, {where}.")
