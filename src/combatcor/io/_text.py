"""From a text file, however it was saved, to its lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from .._core.progress import counted
from .._limits import MAX_TABLE_BYTES, check_memory
from .._messages import option

_OPENERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
#: Runs of high bytes are another script, and a UTF-8 letter in a file that is not UTF-8 means a mixture.
_NOT_CP1252 = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|[\x80-\xbf][\x80-\x9f\xa1-\xff]{2}|\xc3[\x80-\xbf]")
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError)
_PIECE, _TOP_BYTES = 2**20, 2**16
#: A compressed file that grows past this is measured, without being held, before any more of it is read.
_UNMEASURED_BYTES = 2**25
_CONVERT = "Convert it to h5ad or zarr, which can be read in pieces."

SAVE_AS = "Save the table as xlsx, or as CSV or TSV in UTF-8."
#: What a row or a column costs besides its text and its values: Python's objects, and the indexes of names.
BYTES_PER_NAME = 600


@dataclass(frozen=True)
class Source:
    """The lines of a file. Those of a workbook's ``tab`` are tab-delimited."""

    where: str
    lines: list[str]
    tab: str | None = None


def read_text(path: Path, encoding: str | None) -> Source:
    """Read a text file, which may be compressed."""
    check_size(path.stat().st_size, path)
    try:
        _refuse_archive(path)
        for name in _encodings(path, encoding):
            if (lines := _read_lines(path, name, guessed=encoding is None)) is not None:
                return Source(str(path), lines)
    except PermissionError:
        raise
    except _DAMAGE as error:
        raise _damaged(path, error) from None
    raise ValueError(f"{path} is not text in a known encoding. {SAVE_AS} Or name its {option('encoding')}.")


def stream_lines(path: Path, encoding: str | None) -> Iterator[str]:
    """Give the lines of a file that is too large to hold. A letter that is not in its encoding becomes U+FFFD."""
    try:
        with io.TextIOWrapper(_open(path), _encodings(path, encoding)[0], errors="replace") as file:
            pieces: Any = iter(partial(file.readlines, _PIECE), [])
            for lines in counted(pieces, f"Reading {path}"):
                yield from map(plain, lines)
    except PermissionError:
        raise
    except _DAMAGE as error:
        raise _damaged(path, error) from None


def _refuse_archive(path: Path) -> None:
    with _open(path) as file:
        if file.read(262).endswith(b"ustar"):
            raise ValueError(f"{path} is a tar archive. Unpack it, and pass the folder or the file that it holds.")


def _damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(f"{path} is damaged or cut short ({error}). Copy or download it again.")


def first_lines(path: Path, n_lines: int, encoding: str | None) -> list[str]:
    """Give the top of a file that may be anything: nothing if it is no text, or cannot be opened."""
    try:
        with _open(path) as file:
            head = file.read(_TOP_BYTES)
        text = head.decode(_encodings(path, encoding)[0], errors="replace")
    except _DAMAGE:
        return []
    lines = [] if "\0" in text else re.split(r"\r*\n|\r", plain(text), maxsplit=n_lines)
    return lines[:-1] if len(lines) > n_lines or len(head) == _TOP_BYTES else lines


def check_size(size: int, path: Path) -> None:
    if size > MAX_TABLE_BYTES:
        raise ValueError(f"{path} is past the limit for tables, {MAX_TABLE_BYTES / 1e9:g} GB uncompressed. {_CONVERT}")
    check_room(2 * size, path)


def check_room(n_bytes: float, where: object) -> None:
    check_memory(n_bytes, f"Reading {where}", _CONVERT)


def plain(text: str) -> str:
    """Spell each letter one way, and drop what cannot be seen."""
    if text.isascii():
        return text
    text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "")
    return text.replace("\xa0", " ").replace("\u202f", " ")


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for magic, opener in _OPENERS.items() if re.match(magic, start)), open)(path, "rb")


def _encodings(path: Path, encoding: str | None) -> list[str]:
    with _open(path) as file:
        head = file.read(400)
    if marked := [name for mark, name in _MARKS.items() if head.startswith(mark)]:
        return marked[:1]
    if head.count(0) > len(head) / 3:  # UTF-16 without its mark
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    try:
        "a".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown {option('encoding')} {encoding!r}. Try 'utf-8', 'cp1252' or 'mac_roman'.") from None
    return [encoding] if encoding else ["utf-8", "cp1252"]


def _read_lines(path: Path, encoding: str, *, guessed: bool) -> list[str] | None:
    """Decode a piece at a time, so that the text is held once. Give None if the encoding is wrong."""
    lines: list[str] = []
    rest: list[str] = []  # the pieces of a line that has not ended yet
    size, unmeasured = 0, max(min(_UNMEASURED_BYTES, MAX_TABLE_BYTES), path.stat().st_size)
    with io.TextIOWrapper(_open(path), encoding, newline="") as file:
        pieces: Any = iter(lambda: file.read(_PIECE) + file.readline(_PIECE), "")
        try:
            for text in counted(pieces, f"Opening {path}"):
                if size <= unmeasured < size + len(text):
                    check_size(_uncompressed_size(path), path)
                size += len(text)
                if "\0" in text or (encoding == "cp1252" and guessed and _NOT_CP1252.search(text.encode(encoding))):
                    return None
                if "\r" in text:
                    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
                *ended, last = text.split("\n")
                if ended:
                    ended[0], rest = "".join([*rest, ended[0]]), []
                rest.append(last)
                lines.extend(ended if text.isascii() and ended[:1] and ended[0].isascii() else map(plain, ended))
                check_room(BYTES_PER_NAME * len(lines), path)
        except UnicodeError:
            return None
    lines.append(plain("".join(rest)).rstrip("\x1a"))
    return lines


def _uncompressed_size(path: Path) -> int:
    """Count the bytes, as far as the limit."""
    size = 0
    with _open(path) as file:
        for piece in iter(partial(file.read, _PIECE), b""):
            if (size := size + len(piece)) > MAX_TABLE_BYTES:
                break
    return size
