"""Show that a change moves no number: freeze the results of many varied calls before it, and compare them after it.

python scripts/frozen_results.py freeze FILE [FOLDER]
python scripts/frozen_results.py compare FILE [FOLDER]

Everything that a call stores is compared, with its warnings: numbers to 1e-9, and text exactly. FOLDER holds the
public studies that benchmarks/real_studies.py names, which add calls on real data.
"""

import logging
import pickle
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

import combatcor as cc

TOLERANCE = 1e-9
#: A stamp is a checksum of the last bits. scanpy's arrays repeat the table, in an order that rounding may change.
SKIPPED = {"stamp", "names", "scores", "logfoldchanges", "pvals", "pvals_adj", "version"}
Step = Callable[[AnnData], Any]


def study(kind: str = "log", n_genes: int = 600) -> AnnData:
    """54 samples of 16 donors, uneven in every way, with an unrecorded batch and some genes that are switched off."""
    rng, n = np.random.default_rng(1), 54
    donor = np.sort(np.r_[np.arange(16), rng.integers(16, size=n - 16)])
    group, batch, late = (
        rng.choice(3, n, p=[0.5, 0.3, 0.2]),
        rng.choice(3, n, p=[0.2, 0.3, 0.5]),
        rng.integers(2, size=n),
    )
    obs = pd.DataFrame(
        {
            "group": np.array(["a", "b", "c"])[group],
            "batch": [f"b{code}" for code in batch],
            "donor": [f"d{code}" for code in donor],
            "culture": [f"d{first}_{second}" for first, second in zip(donor, late, strict=True)],
            "plate": [f"p{code}" for code in rng.permutation(n) % 8],
            "arm": np.where(donor % 3 == 0, "drug", "placebo"),
            "time": np.where(late, "t1", "t0"),
            "hours": rng.choice([0.0, 2, 6, 12, 24, 48], n) + 0.5,
            "age": rng.normal(50, 10, n),
            "weight": rng.uniform(0.3, 3, n),
            "kept": np.arange(n) % 7 != 0,
        },
        index=[f"s{i:02d}" for i in range(n)],
    )
    logs = rng.normal(6, 2.5, n_genes) + rng.normal(0, 0.4, (3, n_genes))[batch]
    logs += rng.normal(0, 0.3, (16, n_genes))[donor]
    logs += np.outer(rng.normal(size=n) + 0.6 * group, rng.normal(0, 0.25, n_genes))
    for codes in (group, late):
        logs += (rng.normal(0, 1.5, (3, n_genes)) * (rng.random(n_genes) < 0.1))[codes]
    logs += rng.normal(size=logs.shape) * rng.gamma(6, 0.06, n_genes) * (1 + group[:, None] / 3)
    counts = rng.poisson(2 ** (logs + rng.normal(0, 0.5, (n, 1)))).astype(float)
    counts[group == 0, :8] = counts[late == 0, 8:12] = 0
    gaps = rng.random(logs.shape) < 0.5 * rng.random(n_genes) ** 3
    gaps[group == 2, 20:24] = gaps[batch == 0, 24:28] = gaps[(batch == 1) != (group == 1), 28:32] = True
    values = {
        "log": logs,
        "gaps": np.where(gaps, np.nan, logs),
        "counts": counts,
        "estimated": (counts * rng.uniform(0.9, 1.1, counts.shape)).round(3),
        "absent": np.where((batch[:, None] == 0) & (np.arange(n_genes) % 25 == 0), 0, counts),
        "tpm": counts / counts.sum(axis=1, keepdims=True) * 1e6,
        "intensity": np.where(gaps, 0, 2 ** (logs + 12 + rng.normal(0, 0.5, (n, 1)))),
        "beta": 1 / (1 + 2 ** (6 - logs)),
    }[kind]
    var = pd.DataFrame({"steady": np.arange(n_genes) % 3 == 0}, index=[f"g{i}" for i in range(n_genes)])
    return AnnData(values, obs, var, layers={"w": rng.uniform(0.3, 3, logs.shape)})


def stored_as(adata: AnnData, storage: str) -> AnnData:
    if storage == "backed":
        path = Path(tempfile.mkdtemp()) / "study.h5ad"
        adata.write_h5ad(path)
        return ad.read_h5ad(path, backed="r")
    convert = {"csr": sparse.csr_matrix, "csc": sparse.csc_matrix, "dask": lambda x: da.from_array(x, (20, 250))}
    adata.X = convert[storage](adata.X)
    return adata


def de(groupby: str | None = "group", **options: Any) -> Step:
    return lambda adata: cc.tl.de(adata, groupby, **options)


def sets(adata: AnnData) -> None:
    rng = np.random.default_rng(2)
    cc.tl.gene_sets(adata, {f"set{i}": rng.choice(adata.var_names, 15 + 2 * i, replace=False) for i in range(40)})


def diagnose(adata: AnnData, **options: Any) -> None:
    cc.tl.diagnose(adata, n_genes=500, **options)


def combat(adata: AnnData) -> None:
    cc.pp.combat_cor(adata, "batch", covariates=["group", "age"])


def gls(**options: Any) -> Step:
    return lambda adata: cc.tl.gls_de(adata, "group", **options)


def own_sigma(adata: AnnData) -> None:
    donors = adata.obs["donor"].to_numpy()
    adata.obsp["own"] = 0.6 * np.eye(adata.n_obs) + 0.4 * (donors[:, None] == donors)


def apply(adata: AnnData) -> AnnData:
    new = AnnData(adata.X[::3], adata.obs[::3].rename(index="new {}".format).replace({"b2": "b9"}), adata.var)
    return cc.pp.apply_correction(new, adata, key="de", copy=True)


def cells(**options: Any) -> AnnData:
    return cc.datasets.simulate_cells(n_genes=400, **options)


def pseudobulk(groupby: str = "group", **options: Any) -> Step:
    return lambda adata: cc.tl.pseudobulk_de(adata, groupby, sample_key="sample", cell_type_key="cell_type", **options)


def simulated_calls() -> Iterator[tuple[str, AnnData, list[Step]]]:
    batch, donor = {"batch_key": "batch"}, {"subject_key": "donor"}
    designs: dict[str, list[Step]] = {
        "default": [de(**batch), sets, diagnose],
        "no batch, pairwise": [de(pairwise=True)],
        "joint": [de(joint=True, covariates="age", **batch)],
        "rest, min_lfc": [de(reference="rest", min_lfc=0.5, **batch)],
        "slope, mask": [de("age", mask_obs="kept", **batch)],
        "spline by arm": [de("hours", spline=3, interaction="arm")],
        "contrast": [de(None, covariates=["group", "age"], contrast={"group[T.c]": 1, "group[T.b]": -1})],
        "equal_var, alone": [de(equal_var=True, moderate=False, **batch)],
        "weights": [de(weights="weight", **batch), sets],
        "two batch keys": [de(batch_key=["batch", "plate"]), apply],
        "donors as covariate": [de(covariates="donor", **batch)],
        "subjects": [de(**batch, **donor), sets, diagnose],
        "subjects, interaction": [de("time", interaction="arm", min_lfc=0.3, **donor)],
        "subjects, joint": [de(joint=True, weights="weight", **donor)],
        "subjects, equal_var": [de(equal_var=True, **donor)],
        "fixed subjects": [de(batch_key="donor", **donor)],
        "REML": [de(moderate=False, **batch, **donor)],
        "REML, joint": [de(moderate=False, joint=True, **donor)],
        "nested subjects": [de("time", subject_key=["donor", "culture"])],
        "crossed subjects": [de(subject_key=["donor", "plate"])],
        "hidden": [de(hidden="auto", **batch), sets],
        "hidden, subjects": [de(hidden=2, **donor)],
        "hidden, controls": [de(controls="steady", method="one_step")],
        "one_step": [de(method="one_step", **batch), sets, diagnose],
        "one_step, wide": [de(method="one_step", covariates="donor", weights="weight", joint=True, **batch)],
        "combat_cor": [de(method="combat_cor", **batch), diagnose, apply],
        "naive": [de(method="naive", moderate=True, **batch)],
        "nygaard": [de(method="nygaard", joint=True, **batch)],
        "pb_t": [de(method="pb_t", weights="weight", min_lfc=0.2, **donor), sets],
        "pb_wilcoxon": [de("time", method="pb_wilcoxon", **batch, **donor)],
    }
    for kind in ("log", "gaps", "counts"):
        for name, steps in designs.items():
            yield f"{kind}: {name}", study(kind), steps
    for kind in ("estimated", "absent", "tpm", "intensity", "beta"):
        values = {"values": "counts" if kind in ("estimated", "absent") else kind}
        yield f"{kind}: default", study(kind), [de(**values, **batch), sets, diagnose, apply]
        yield f"{kind}: hidden, subjects", study(kind), [de(hidden=1, **values, **batch, **donor)]
    for storage in ("csr", "csc", "backed", "dask"):
        for kind in ("gaps", "counts"):
            for name, options in (("default", batch), ("subjects", donor), ("one_step", {"method": "one_step"})):
                yield f"{storage} {kind}: {name}", stored_as(study(kind), storage), [de(**options)]
        yield f"{storage}: ComBat+Cor", stored_as(study(), storage), [combat, gls()]
    for name, options in (("default", batch), ("subjects", donor), ("one_step", {"method": "one_step"})):
        yield f"layer of weights: {name}", study("gaps"), [de(weights="w", log_base="e", **options), sets]

    for kind in ("log", "gaps"):
        for method in ("combat_cor", "calibrated", "one_step", "naive"):
            yield f"{kind}: gls_de, {method}", study(kind), [combat, gls(method=method, mask_var="steady")]
        yield f"{kind}: diagnosis of a correction", study(kind), [combat, gls(), lambda a: diagnose(a, groupby="group")]
        anova = [lambda a: cc.pp.remove_batch_effect(a, ["batch", "plate"], covariates="group"), gls(method="nygaard")]
        yield f"{kind}: gls_de, nygaard", study(kind), anova
        yield f"{kind}: gls_de, own sigma", study(kind), [own_sigma, gls(sigma_key="own", joint=True)]
        yield f"{kind}: pb_test", study(kind), [lambda a: cc.tl.pb_test(a, "time", df="pbtest", **donor)]
        yield (
            f"{kind}: pb_test, own sigma",
            study(kind),
            [own_sigma, lambda a: cc.tl.pb_test(a, "age", sigma_key="own")],
        )
    for kind in ("gaps", "counts"):
        shares: Step = lambda a: cc.tl.variance_partition(a, ["donor", "batch", "age"])  # noqa: E731
        yield f"{kind}: variance_partition", study(kind), [shares]
        yield f"{kind}: hidden_factors", study(kind), [lambda a: cc.pp.hidden_factors(a, "group", covariates="batch")]
    voom = [lambda a: cc.pp.filter_by_expr(a, "group"), lambda a: cc.pp.voom(a, ["group", "batch"])]
    yield "voom", study("counts"), [*voom, gls(method="one_step", key=None, layer="voom", weights="voom_weights")]
    yield "combat_seq", study("counts"), [lambda a: cc.pp.combat_seq(a, "batch", covariates="group")]
    yield "cells", cells(), [pseudobulk(**batch), sets, diagnose]
    yield "cells, markers", cells(), [pseudobulk("cell_type", reference="rest")]
    yield "cells, weights", stored_as(cells(), "backed"), [pseudobulk(weights="n_cells", method="one_step")]
    yield "airway", cc.datasets.airway(), [de("treatment", reference="untreated", **donor), cc.tl.gene_sets]
    yield "bladder", cc.datasets.bladder(), [de("status", **batch)]


def real_calls(folder: Path) -> Iterator[tuple[str, AnnData, list[Step]]]:
    calls: dict[str, list[Step]] = {
        "hapmap3": [de("gender", batch_key="study", subject_key="donor")],
        "liver": [de("time", subject_key="donor", hidden="auto"), cc.tl.gene_sets],
        "pdc_repeated": [de("virus", subject_key="donor", batch_key="experiment", covariates="IL5")],
        "ups1": [de("amol", reference=125, values="intensity")],
        "stool": [de("total")],
        "heart_pseudobulk": [de("cell_type", subject_key="donor_id", pairwise=True)],
        "kang_cells": [pseudobulk("condition", subject_key="donor")],
        "bottomly": [de("strain", batch_key="batch"), diagnose],
        "cerebellum": [de("time", interaction="sex", joint=True)],
        "her2": [de("tissue", subject_key="subject", weights="depth", method="pb_t")],
    }
    for name, steps in calls.items():
        yield name, ad.read_h5ad(folder / f"{name}.h5ad"), steps


def flattened(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Give every array in a nest of mappings and tables. The rows of a result are put in the order of their labels."""
    if isinstance(value, pd.DataFrame):
        labels = [name for name in ("cell_type", "group", "reference", "within", "names", "set") if name in value]
        table = value.astype(dict.fromkeys(labels, str)).sort_values(labels, kind="stable") if labels else value
        yield f"{path}/columns", np.array([f"{name}: {dtype}" for name, dtype in value.dtypes.items()])
        for name, column in table.items():
            numbers = column.to_numpy()
            yield f"{path}/{name}", np.log(np.maximum(numbers, 1e-300)) if str(name).startswith("pvals") else numbers
    elif isinstance(value, Mapping):
        for name, part in value.items():
            if name not in SKIPPED or not isinstance(part, np.recarray | str | int):
                yield from flattened(part, f"{path}/{name}")
    else:
        yield path, np.asarray(value)


def everything_stored(adata: AnnData, steps: list[Step]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for position, step in enumerate(steps):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            holder = step(adata) or adata
        slots = {slot: getattr(holder, slot) for slot in ("uns", "layers", "obsm", "varm", "obsp")}
        slots["warnings"] = [str(own.message) for own in caught if issubclass(own.category, cc.AnalysisWarning)]
        found |= flattened(slots, "" if holder is adata else "new")
        found[f"/warnings/{position}"] = found.pop("/warnings", np.empty(0))
    return {path: values for path, values in found.items() if not path.endswith("_check")}  # those hold the stamp


def difference(old: Any, new: Any) -> float:
    """Give the largest difference, relative to the old value where that is above 1. Infinite for any other change."""
    if old is None or new is None or old.shape != new.shape or old.dtype.kind != new.dtype.kind:
        return np.inf
    if old.dtype.kind != "f":
        return 0.0 if np.array_equal(old, new) else np.inf
    finite = np.isfinite(old)
    if not np.array_equal(old[~finite], new[~finite], equal_nan=True) or not np.isfinite(new[finite]).all():
        return np.inf
    return float(np.max(np.abs(new[finite] - old[finite]) / np.maximum(np.abs(old[finite]), 1), initial=0))


def main(action: str, file: str, folder: str | None = None) -> int:
    logging.disable(logging.WARNING)
    calls = [*simulated_calls(), *(real_calls(Path(folder)) if folder else ())]
    results = {name: everything_stored(adata, steps) for name, adata, steps in calls}
    if action == "freeze":
        Path(file).write_bytes(pickle.dumps(results))
        print(f"Froze {len(results)} analyses, in {sum(map(len, results.values())):,} arrays.")
        return 0
    frozen, largest = pickle.loads(Path(file).read_bytes()), 0.0
    for name, old in frozen.items():
        gaps = {path: difference(old.get(path), results[name].get(path)) for path in old | results[name]}
        largest = max(largest, *gaps.values())
        if moved := sorted((path for path in gaps if gaps[path] > TOLERANCE), key=gaps.__getitem__, reverse=True):
            print(f"{name}: " + ", ".join(f"{path} by {gaps[path]:.1e}" for path in moved[:4]))
    print(f"The largest difference in {len(frozen)} analyses is {largest:.1e}.")
    return int(largest > TOLERANCE)


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4) or sys.argv[1] not in ("freeze", "compare"):
        raise SystemExit(__doc__)
    sys.exit(main(*sys.argv[1:]))
