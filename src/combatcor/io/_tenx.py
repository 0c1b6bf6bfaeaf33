"""A matrix with its lists of barcodes and features, as Cell Ranger and STARsolo write them."""

import warnings
from pathlib import Path

import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse
from scipy.io import mmread

from .._messages import listing
from ._text import read_text


def matrices(folder: Path) -> list[Path]:
    found = (path for pattern in ("*matrix.mtx*", "*/*matrix.mtx*") for path in folder.glob(pattern))
    return sorted(path for path in found if not any(part[0] == "." for part in path.relative_to(folder).parts))


def read_tenx_folder(folder: Path) -> AnnData:
    """Give what scanpy gives, whichever files are compressed, and whatever columns the features have."""
    matrix, *others = matrices(folder)
    if others:
        named = listing((path.relative_to(folder) for path in (matrix, *others)), 3)
        raise ValueError(
            f"{folder} has several 10x matrices: {named}. Pass the folder of one. "
            "If they are samples, read each with `combatcor.io.read`, join them with "
            '`anndata.concat(..., label="sample", index_unique="-")`, and save that as h5ad.'
        )
    barcodes, features = _list(matrix, "barcodes"), _list(matrix, "features", "genes")
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of the type that SciPy returns
            values = sparse.csr_matrix(mmread(matrix))
    except (ValueError, OSError, EOFError) as error:
        raise ValueError(f"{matrix} is damaged or cut short ({error}). Copy or download it again.") from None
    if values.shape != (len(features), len(barcodes)):
        raise ValueError(
            f"{matrix} has {values.shape[0]:,} rows and {values.shape[1]:,} columns, but the lists beside it have "
            f"{len(features):,} features and {len(barcodes):,} barcodes. They must be of one run, with no headers."
        )
    var = features.rename(columns={0: "gene_ids", 2: "feature_types"}).filter(["gene_ids", "feature_types"])
    var.index = make_index_unique(pd.Index(features.get(1, features[0]).tolist()))
    return AnnData(values.astype("float32").T, obs=pd.DataFrame(index=barcodes[0].tolist()), var=var)


def _list(matrix: Path, *names: str) -> pd.DataFrame:
    prefix = matrix.name.partition("matrix.mtx")[0]
    paths = (matrix.with_name(f"{prefix}{name}.tsv{end}") for name in names for end in (".gz", ""))
    if (path := next(filter(Path.is_file, paths), None)) is None:
        raise ValueError(f"{matrix} has no {prefix}{names[0]}.tsv or {prefix}{names[0]}.tsv.gz beside it. Add that.")
    rows = [line.split("\t") for line in read_text(path, None).lines if line]
    if len({len(row) for row in rows}) != 1:
        raise ValueError(f"{path} is empty, or its lines have different numbers of cells. Copy or download it again.")
    return pd.DataFrame(rows)
