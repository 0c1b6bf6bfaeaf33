"""Telling anndata how to write a class of ours, as elements that it reads without us."""

from collections.abc import Callable
from functools import cache

Write = Callable[..., None]


@cache
def register_writers(kind: type, encoding: tuple[str, str], to_h5ad: Write, to_zarr: Write) -> bool:
    """Say whether it worked. anndata's registry is not public, so the caller needs a plain form to fall back on."""
    try:
        import h5py
        import zarr
        from anndata._io.specs import _REGISTRY, IOSpec

        for storage, write in ((h5py.Group, to_h5ad), (zarr.Group, to_zarr)):
            _REGISTRY.register_write(storage, kind, IOSpec(*encoding))(write)
    except (ImportError, AttributeError, TypeError):
        return False
    return True
