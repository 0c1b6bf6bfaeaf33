"""What ``tl.de`` keeps of a study, so that plots, the diagnosis and the report need nothing but the result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import special

from .._core.arrays import Array
from .._core.correction.adjustment import Adjustment
from .._core.tiles import take_genes
from .._design.coding import Coefficient
from .._design.columns import Column
from .._design.design import Design
from .._design.hypothesis import Comparison, Hypothesis
from .._matrix.access import Matrix, layer_names
from .._matrix.passes import read_excerpt
from .._messages import listing, unknown
from .coefficients import makeup_entry, with_makeup
from .slots import read_entry

_RERUN = "Run the test again."


@dataclass(frozen=True)
class StudyRecord:
    """One bulk study, or one cell type. The genes are those that passed the filter."""

    samples: pd.Index
    sample_positions: Array
    genes: pd.Index
    gene_positions: Array
    design: Design
    hypothesis: Hypothesis
    subjects: tuple[Column, ...]
    #: The map from the tested logs to the adjusted ones. It covers the design's first columns.
    adjustment: Adjustment
    means: Array
    #: A row per sample: its relative ``variance``; any ``library_size``, ``effective_size``, ``n_cells``, ``weight``.
    quality: pd.DataFrame
    #: ``check``, ``about``, ``figure``, ``advice``, ``level``, and ``urgent`` if the p-values are likely to be wrong.
    findings: pd.DataFrame
    #: The method as it was run on this study, and what it estimated, such as ρ.
    params: Mapping[str, Any] = field(default_factory=dict)
    cell_type: str = ""
    #: A fingerprint of each gene's weights, if those are in a layer.
    weight_sums: Array = field(default_factory=lambda: np.empty(0))

    def positions_of(self, table: pd.DataFrame) -> Array:
        """Find the rows of one comparison among the genes. Names may be repeated, so the means tell those apart."""
        names = np.concatenate([table["names"].to_numpy(dtype=object), self.genes.to_numpy(dtype=object)])
        in_table, in_record = np.split(pd.factorize(names)[0], [len(table)])
        positions = np.empty(len(table), dtype=np.intp)
        positions[np.lexsort((table["means"], in_table))] = np.lexsort((self.means, in_record))
        return positions

    def as_entry(self) -> dict[str, Any]:
        design, comparisons = self.design, self.hypothesis.comparisons
        scaled = (self.adjustment.scale != 1).any()
        return {
            "cell_type": self.cell_type,
            "samples": {"names": self.samples.to_numpy(dtype=object), "positions": self.sample_positions},
            "genes": {"names": self.genes.to_numpy(dtype=object), "positions": self.gene_positions},
            "columns": _columns_entry(list(design.sources.values())),
            "subjects": _columns_entry(self.subjects),
            "batch": design.batch.name if design.batch else "",
            "design": design.matrix,
            "n_nuisance": design.n_nuisance,
            "coefficients": _fields(design.coefficients, "name", "column", "level"),
            "makeup": makeup_entry(design.coefficients),
            "comparisons": _fields(comparisons, "group", "reference", "within", "n_group", "n_reference"),
            "levels": list(self.hypothesis.levels),
            "held_at": list(self.hypothesis.held_at),
            "contrasts": np.vstack(self.hypothesis.contrasts),
            "contrast_rows": np.array([len(comparison.contrast) for comparison in comparisons]),
            "joint": self.hypothesis.joint,
            "scale": self.adjustment.scale if scaled else np.ones((1, 1)),
            "shift": self.adjustment.shift,
            "coef": self.adjustment.coef,
            "means": self.means,
            "weight_sums": self.weight_sums,
            "quality": {name: values.to_numpy() for name, values in self.quality.items()},
            "findings": findings_entry(self.findings),
            "params": dict(self.params),
        }

    @classmethod
    def of_entry(cls, entry: Mapping[str, Any]) -> StudyRecord:
        sources, n_nuisance = {c.name: c for c in _read_columns(entry["columns"])}, int(entry["n_nuisance"])
        named = _rows(entry["coefficients"], "name", "column", "level")
        coefficients = with_makeup(
            (Coefficient(name, column, level) for name, column, level in named), entry.get("makeup"), sources
        )
        contrasts = np.split(np.asarray(entry["contrasts"]), np.cumsum(entry["contrast_rows"])[:-1])
        fields = _rows(entry["comparisons"], "group", "reference", "within", "n_group", "n_reference")
        comparisons = [
            Comparison(group, reference, rows, within, int(n_group), int(n_reference))
            for (group, reference, within, n_group, n_reference), rows in zip(fields, contrasts, strict=True)
        ]
        levels, held_at = (tuple(map(str, entry[name])) for name in ("levels", "held_at"))
        shift, samples = np.asarray(entry["shift"]), pd.Index(entry["samples"]["names"], dtype=object)
        return cls(
            samples=samples,
            sample_positions=np.asarray(entry["samples"]["positions"]),
            genes=pd.Index(entry["genes"]["names"], dtype=object),
            gene_positions=np.asarray(entry["genes"]["positions"]),
            design=Design(np.asarray(entry["design"]), sources.get(entry["batch"]), coefficients, n_nuisance, sources),
            hypothesis=Hypothesis(comparisons, bool(entry["joint"]), levels, held_at),
            subjects=tuple(_read_columns(entry["subjects"])),
            adjustment=Adjustment(np.broadcast_to(entry["scale"], shift.shape), shift, entry["coef"], n_nuisance),
            means=np.asarray(entry["means"]),
            quality=pd.DataFrame(dict(entry["quality"]), index=range(len(samples))),
            findings=read_findings(entry["findings"]),
            params=entry["params"],
            cell_type=str(entry["cell_type"]),
            weight_sums=np.asarray(entry["weight_sums"]),
        )


def findings_entry(findings: pd.DataFrame) -> dict[str, list[Any]]:
    return {str(name): column.tolist() for name, column in findings.items()}


def read_findings(stored: Mapping[str, Any]) -> pd.DataFrame:
    types = {"check": object, "about": object, "figure": float, "advice": object, "level": object, "urgent": bool}
    return pd.DataFrame({name: pd.Series(list(stored[name]), dtype=dtype) for name, dtype in types.items()})


def undiagnosed(diagnosis: Mapping[str, Any]) -> dict[str, str]:
    """Say, for each cell type that a stored diagnosis lacks, why."""
    skipped = _rows(diagnosis["skipped"], "cell_types", "reasons") if "skipped" in diagnosis else []
    return {label: f"There is no diagnosis of {label!r}. {reason}" for label, reason in skipped}


def _fields(items: Sequence[Any], *names: str) -> dict[str, list[Any]]:
    return {name: [getattr(item, name) for item in items] for name in names}


def _rows(stored: Mapping[str, Any], *names: str) -> list[tuple[str, ...]]:
    return list(zip(*(map(str, stored[name]) for name in names), strict=True))


def _columns_entry(columns: Sequence[Column]) -> dict[str, Any]:
    return {str(i): {"name": c.name, "values": c.values, "levels": list(c.levels)} for i, c in enumerate(columns)}


def _read_columns(stored: Mapping[str, Any]) -> list[Column]:
    return [Column(str(c["name"]), np.asarray(c["values"]), tuple(map(str, c["levels"]))) for c in in_order(stored)]


def in_order(stored: Mapping[str, Any]) -> list[Any]:
    """Read a list that was stored under its positions, since h5ad and zarr keep no lists of mappings."""
    return [stored[str(i)] for i in range(len(stored))]


def shown_scale(logs: Matrix, kind: str, log2_factor: float) -> Matrix:
    """Turn tested logs into what the adjusted layer holds: log2 values, or proportions."""
    if kind == "beta":
        return special.expit(logs * np.log(2))
    return logs if log2_factor == 1 else logs * log2_factor


def tested_scale(shown: Array, kind: str, log2_factor: float) -> Array:
    return special.logit(shown) / np.log(2) if kind == "beta" else shown / log2_factor


@dataclass(frozen=True)
class StoredStudy:
    """A record, found again among the samples and genes that its AnnData has now."""

    record: StudyRecord
    #: The AnnData of samples: the user's, or the pseudobulk samples that a result keeps.
    holder: AnnData
    key: str
    params: Mapping[str, Any]
    #: Where each of the record's samples and genes is in ``holder``; -1 for one that has gone.
    rows: Array
    columns: Array

    def values(self, samples: Array, genes: Array) -> tuple[Array, Array]:
        """Give logs before and after the adjustment. The positions are the record's, of what is still there."""
        name = adjusted_layer(self.key)
        if name not in layer_names(self.holder):
            raise KeyError(f"layers[{name!r}] is missing. {_RERUN}")
        shown = read_excerpt(self.holder.layers[name], self.rows[samples], self.columns[genes])
        after = tested_scale(shown, self.params["values"], self.params["log2_factor"])
        adjustment = take_genes(self.record.adjustment, genes)
        before = adjustment.restore(after, self.record.design.first_columns(len(adjustment.coef)).take(samples))
        if len(samples) == len(self.rows):
            seen = ~np.isnan(before).all(axis=0)
            if not np.allclose(np.nanmean(before[:, seen], axis=0), self.record.means[genes][seen], 1e-4, 1e-4):
                raise ValueError(f"layers[{name!r}] has changed since the test. {_RERUN}")
        return before, after


def adjusted_layer(key: str) -> str:
    return f"{key}_adjusted"


def has_studies(entry: object) -> bool:
    return isinstance(entry, Mapping) and "studies" in entry


def is_abundance(params: Mapping[str, Any]) -> bool:
    return bool(params.get("function") == "abundance")


def refuse_abundance(adata: AnnData, key: str, step: str) -> None:
    if is_abundance(read_entry(adata, key, "test")["params"]):
        raise ValueError(f"uns[{key!r}] tests numbers of cells, and {step} is for genes. Run `tl.pseudobulk_de` first.")


def removes_anything(entry: Mapping[str, Any]) -> bool:
    """Whether a result's adjusted values differ from the tested ones."""
    return any(bool(study["batch"]) or study["n_nuisance"] > 0 for study in entry["studies"].values())


def holder_of(adata: AnnData, key: str, entry: Mapping[str, Any]) -> AnnData:
    """Give the AnnData whose rows were tested."""
    if "pseudobulk" not in entry:
        return adata
    kept = entry["pseudobulk"]
    return AnnData(kept["counts"], obs=kept["obs"], var=kept["var"], layers={adjusted_layer(key): kept["adjusted"]})


def read_studies(adata: AnnData, key: str, cell_type: str | None = None) -> list[StoredStudy]:
    """Give the studies of a result: one for bulk data, or one per cell type, or that of the named cell type."""
    entry = read_entry(adata, key, "test")
    if not has_studies(entry):
        raise ValueError(f"uns[{key!r}] is no result of `tl.de` or of today's `tl.pseudobulk_de`. Run one of them.")
    stored, holder = in_order(entry["studies"]), holder_of(adata, key, entry)
    if cell_type is not None:
        labels = [str(study["cell_type"]) for study in stored]
        if str(cell_type) not in labels:
            raise ValueError(unknown("cell type", cell_type, filter(None, labels)))
        stored = [stored[labels.index(str(cell_type))]]
    studies = [
        StoredStudy(
            record,
            holder,
            key,
            entry["params"],
            _locate(holder.obs_names, record.samples, record.sample_positions),
            _locate(holder.var_names, record.genes, record.gene_positions),
        )
        for record in map(StudyRecord.of_entry, stored)
    ]
    if all((study.rows < 0).all() for study in studies):
        raise _none_is_left(studies[0].record.samples)
    if all((study.columns < 0).all() for study in studies):
        raise _none_is_left(studies[0].record.genes)
    return studies


def with_tested_genes(adata: AnnData, key: str) -> AnnData:
    """Copy the genes that a bulk result tested. Its record follows them, since their names may be repeated."""
    part = adata[:, read_studies(adata, key)[0].columns].copy()
    (study,) = part.uns[key]["studies"].values()
    study["genes"]["positions"] = np.arange(part.n_vars)
    return part


def _none_is_left(names: pd.Index) -> ValueError:
    return ValueError(f"None of {listing(names, 3)} is in this AnnData under the name that was tested. {_RERUN}")


def _locate(index: pd.Index, names: pd.Index, positions: Array) -> Array:
    if positions.max() < len(index) and np.array_equal(index[positions], names):
        return positions
    repeated = index.duplicated(keep=False)
    located = index[~repeated].get_indexer(names)
    return np.where(names.duplicated(keep=False), -1, np.append(np.flatnonzero(~repeated), -1)[located])
