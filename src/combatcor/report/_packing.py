"""Numbers on their way into the page: short lists as rounded JSON, and long arrays compressed.

``page/data.js`` unpacks them.
"""

import base64
import json
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np


def rounded(values: Any, digits: int = 3) -> list[Any]:
    """Give numbers for JSON: None for NaN, and rounded to ``digits`` digits of a typical one."""
    values = np.asarray(values, dtype=np.float64)
    finite = np.isfinite(values)
    sizes = np.abs(values[finite & (values != 0)])
    values = values.round(max(digits - 1 - int(np.floor(np.log10(np.median(sizes)))), 0) if sizes.size else 0)
    return (values if finite.all() else np.where(finite, values.astype(object), np.array(None))).tolist()


def packed(values: Any, dtype: str) -> dict[str, str]:
    """Compress an array. All first bytes come first, then all second ones and so on, since those are more alike."""
    array = np.ascontiguousarray(values, dtype=np.dtype(dtype).newbyteorder("<")).ravel()
    planes = array.view(np.uint8).reshape(len(array), array.itemsize).T
    return _compressed(planes.tobytes(), dtype)


def packed_flags(flags: Any) -> dict[str, str]:
    """Put eight flags in a byte, the first in its lowest bit."""
    return packed(np.packbits(flags, bitorder="little"), "uint8")


def packed_texts(texts: Iterable[Any]) -> dict[str, str]:
    return _compressed(json.dumps([str(text) for text in texts], separators=(",", ":")).encode(), "texts")


def _compressed(content: bytes, kind: str) -> dict[str, str]:
    return {"type": kind, "packed": base64.b64encode(zlib.compress(content, 4)).decode()}


def as_json(data: Any) -> str:
    # Without a "<", no label can end the element that holds the text.
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
