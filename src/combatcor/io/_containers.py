"""The formats that other libraries read: h5ad, zarr, 10x, loom and MuData."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import pandas as pd
from anndata import AnnData

from .._core.arrays import Array
from .._messages import listing, option, unknown, warn
from ._tenx import matrices, read_tenx_folder

_ZARR_FILES = (".zgroup", "zarr.json")
_R_SUFFIXES = (".rds", ".rda", ".rdata", ".h5seurat")
_GENES = "Gene Expression"


def is_container(path: Path) -> bool:
    if path.is_dir():
        return _is_zarr(path) or bool(matrices(path))
    with path.open("rb") as file:
        is_hdf5 = file.read(4) == b"\x89HDF" or h5py.is_hdf5(path)  # MuData's signature follows a block of its own
    return is_hdf5 or path.suffix.lower() in (".h5ad", *_R_SUFFIXES)


def read_container(path: Path, backed: bool, quantity: str | None) -> AnnData:
    """Read a file by what it holds, whatever its name. Only h5ad can stay on disk."""
    if path.suffix.lower() in _R_SUFFIXES:
        raise ValueError(f"{path} is a file of R's. Save the object as h5ad there, with anndataR or zellkonverter.")
    if path.is_dir():
        adata = _zarr(path) if _is_zarr(path) else _of_one_type(read_tenx_folder(path), path, quantity)
        has_choice = not _is_zarr(path)
    else:
        with _reading(path, "an h5ad file"), h5py.File(path, "r") as file:
            parts = set(file)
            is_tenx = any(isinstance(part, h5py.Group) and "barcodes" in part for part in file.values())
        has_choice = "mod" in parts or (is_tenx and "obs" not in parts)
        if "mod" in parts:
            adata = _modality(path, quantity)
        elif "obs" in parts:
            with _reading(path, "an h5ad file"):
                adata = ad.read_h5ad(path, backed="r" if backed else None)
        elif is_tenx:
            adata = _of_one_type(_tenx_file(path), path, quantity)
        elif {"matrix", "row_attrs"} <= parts:
            adata = _loom(path)
        else:
            raise ValueError(
                f"{path} is an HDF5 file, but not h5ad, 10x, loom or MuData: it holds {listing(sorted(parts))}. Save "
                "it as h5ad with the program that wrote it. For kallisto, pass the folder of the samples' folders."
            )
    if quantity is not None and not has_choice:
        raise ValueError(f"{option('quantity')} is not for {path}. Leave it out, or name a {option('layer')}.")
    for slot, frame in (("obs", adata.obs), ("var", adata.var), ("raw.var", adata.raw and adata.raw.var)):
        if frame is not None and "_index" in frame.columns:
            _free_index(frame, f"{slot} of {path}")
    return adata


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ad.OldFormatWarning)  # one for each element, and nothing to act on
            warnings.filterwarnings("ignore", "Variable names are not unique")
            yield
    except MemoryError:
        raise ValueError(f"{path} does not fit in memory. Open it with `anndata.experimental.read_lazy`.") from None
    except Exception as error:  # the libraries pass on whatever their back ends raise
        raise ValueError(f"{path} cannot be read as {kind} ({error}). Check that it is one, and whole.") from error


def _is_zarr(folder: Path) -> bool:
    return folder.suffix == ".zarr" or any((folder / name).exists() for name in _ZARR_FILES)


def _zarr(folder: Path) -> AnnData:
    with _reading(folder, "a zarr store"):
        return ad.read_zarr(folder)


def _scanpy_io() -> Any:
    """Give the home of scanpy's readers. Newer releases have moved them, and warn of the old names."""
    import scanpy

    return getattr(scanpy, "io", scanpy)


def _tenx_file(path: Path) -> AnnData:
    with _reading(path, "a 10x file"):
        adata = _scanpy_io().read_10x_h5(path, gex_only=False)
    adata.var_names_make_unique()  # as scanpy does for a folder
    return adata


def _of_one_type(adata: AnnData, path: Path, quantity: str | None) -> AnnData:
    """Keep one of 10x's types of features, since antibodies and guides would count in the library sizes."""
    types = adata.var["feature_types"] if "feature_types" in adata.var else pd.Series(_GENES, adata.var_names)
    choices = list(types.unique())
    wanted = _choice(path, choices, quantity or (_GENES if _GENES in choices else None))
    if len(choices) == 1:
        return adata
    others = listing(name for name in choices if name != wanted)
    warn(f"Took the features of the type {wanted!r} from {path}, and not {others}. {option('quantity')} names a type.")
    return adata[:, (types == wanted).to_numpy()].copy()


def _choice(path: Path, choices: list[str], quantity: str | None) -> str:
    if quantity is None and len(choices) > 1:
        raise ValueError(f"{path} holds {listing(choices)}. Say which, as in {option('quantity', choices[0])}.")
    if quantity is not None and quantity not in choices:
        raise ValueError(unknown(option("quantity"), quantity, choices))
    return quantity or choices[0]


def _modality(path: Path, quantity: str | None) -> AnnData:
    """Give one of a MuData file's AnnData, with the columns of ``obs`` that all share."""
    with h5py.File(path, "r") as file:
        name = _choice(path, sorted(file["mod"], key=lambda name: name != "rna"), quantity)
        with _reading(path, "a MuData file"):
            adata, shared = ad.io.read_elem(file["mod"][name]), ad.io.read_elem(file["obs"])
            prefixes = tuple(f"{modality}:" for modality in file["mod"])
            shared = shared[
                [column for column in shared if column not in adata.obs and not column.startswith(prefixes)]
            ]
            if not shared.index.equals(adata.obs_names):
                shared = shared.reindex(adata.obs_names)
    for column, values in shared.items():
        adata.obs[column] = values.array
    return adata


def _loom(path: Path) -> AnnData:
    if find_spec("loompy") is None:
        raise ValueError(f"{path} is a loom file. To read it, run `pip install 'combatcor[loom]'`.")
    import loompy  # anndata has no reader of its own since 0.14

    with _reading(path, "a loom file"), loompy.connect(path, "r", validate=False) as file:
        layers = {name: layer.sparse().T.tocsr() for name, layer in file.layers.items()}
        obs, obsm = _loom_annotation(file.ca, ("CellID", "obs_names"), f"cells of {path}")
        var, varm = _loom_annotation(file.ra, ("Gene", "var_names"), f"genes of {path}")
        values = layers.pop("")
        if "spliced" in layers:  # velocyto's files
            layers["matrix"], values = values, layers["spliced"]
            warn(f"Took the layer 'spliced' of {path}, and not its main matrix. {option('layer', 'matrix')} has that.")
        return AnnData(values.astype("float32"), obs=obs, var=var, obsm=obsm, varm=varm, layers=layers)


def _loom_annotation(given: Any, names: tuple[str, ...], what: str) -> tuple[pd.DataFrame | None, dict[str, Array]]:
    """Part the attributes of one axis into a table of columns, and arrays. SCope's compound ones are left out."""
    attributes = {name: values for name, values in given.items() if values.dtype.names is None}
    if compound := [name for name in given if name not in attributes]:
        warn(f"Left out the compound attributes {listing(compound)} of the {what}.")
    arrays = {name: values for name, values in attributes.items() if values.ndim > 1 and values.shape[1] > 1}
    table = pd.DataFrame({name: values.ravel() for name, values in attributes.items() if name not in arrays})
    if (column := next((name for name in names if name in table), None)) is not None:
        return table.set_index(column).rename(index=str), arrays
    warn(f"The {what} are numbered from 0, since it has no attribute {names[0]!r} or {names[1]!r} with their names.")
    return None if table.columns.empty else table.rename(index=str), arrays


def _free_index(frame: pd.DataFrame, where: str) -> None:
    """Seurat's converter leaves the names in a column ``_index``, which anndata reads but refuses to write."""
    names = frame.pop("_index").astype(str).tolist()
    if list(map(str, frame.index)) == list(map(str, range(len(frame)))):
        frame.index = pd.Index(names)
        warn(f"Took the names in {where} from its column '_index'.")
    elif names != frame.index.tolist():
        name = "index"
        while name in frame.columns:
            name += "_"
        frame[name] = names
        warn(f"Renamed the column '_index' in {where} to {name!r}, because anndata cannot write it.")
