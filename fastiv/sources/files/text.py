"""From a text file's bytes to its text: compression, encoding and separator."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import mmap
import re
import threading
import zipfile
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..._errors import FastIVError, warn
from .formats import READ

Text: TypeAlias = bytes | mmap.mmap  # in UTF-8
SEPARATORS = ("\t", ";", ",", "|", " ")
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
ARROW_CODECS = {b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}
STEADY_LINES = 5  # of equal width, which begin a table
NO_TABLE = f"The file is not a text table, or in any format known by its first bytes. {READ}."


class _LongCells:
    """A context that lifts the csv module's limit on a cell, and restores the host's own."""

    def __init__(self) -> None:
        self.lock, self.readers, self.original_limit = threading.Lock(), 0, 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.readers:
                self.original_limit = csv.field_size_limit((1 << 31) - 1)
            self.readers += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.readers -= 1
            if not self.readers:
                csv.field_size_limit(self.original_limit)


long_cells = _LongCells()


def mapped_plain_text(file: Path) -> mmap.mmap | None:
    """Memory-map a large ASCII file, to avoid a copy. Return None for any other file."""
    if not file.is_file() or file.stat().st_size < 1 << 22:
        return None
    try:
        with file.open("rb") as stream:
            mapped = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError:  # not every file system allows it
        return None
    return mapped if mapped.find(b"\0") < 0 and is_ascii(mapped) and mapped[-1] != 0x1A else None


def is_ascii(text: Text) -> bool:
    return bool(np.frombuffer(text, np.uint8).max(initial=0) < 0x80)


def decompress(raw: bytes) -> bytes:
    if raw.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if len(names) != 1:
                raise FastIVError(f"The archive holds {len(names)} files; unpack the one to read.")
            return archive.read(names[0])
    if raw.startswith(b"BZh") and raw[4:10] == b"1AY&SY":
        return bz2.decompress(raw)
    if raw.startswith(b"\xfd7zXZ"):
        return lzma.decompress(raw)
    if codec := ARROW_CODECS.get(raw[:4]):
        import pyarrow as pa

        return pa.CompressedInputStream(pa.BufferReader(raw), codec).read()
    return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw


def as_utf8(raw: bytes, encoding: str | None) -> bytes:
    if encoding is None and raw.isascii() and b"\0" not in raw:
        return raw.rstrip(b"\x1a")
    return _decode(raw, encoding).lstrip("\ufeff").rstrip("\x1a").encode()


def _decode(raw: bytes, encoding: str | None) -> str:
    """Decode a file's bytes with the given encoding.

    Without one, follow the byte-order mark, or else try UTF-8 and then the Western code page.
    """
    encoding = encoding or next(
        (name for mark, name in MARKS.items() if raw.startswith(mark)), None
    )
    is_guessed = encoding is None
    if is_guessed and raw[:400].count(0) > len(raw[:400]) // 4:
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    for candidate in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(candidate)
            break
        except UnicodeError:
            continue
        except LookupError:
            raise FastIVError(f"There is no encoding named {encoding!r}.") from None
    else:
        wrong = f"The file is not in {encoding}; name its encoding with the option encoding."
        raise FastIVError(NO_TABLE if is_guessed else wrong)
    if not encoding and candidate != "utf-8" and "\0" not in text:
        place = re.search(rb"[\x80-\xff]", raw).start()  # type: ignore[union-attr]
        word = re.findall(r"\w*[^\x00-\x7f]\w*", text[max(place - 40, 0) : place + 40])[0]
        warn(
            f"The file is not UTF-8, and was read as Western text. If {word!r} is garbled, give "
            "the option encoding."
        )
    if "\0" in text:
        raise FastIVError(NO_TABLE)
    return text


def csv_reader(data: Text, separator: str, strict: bool) -> Any:
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8", "ignore", newline=None)
    source = (line.strip() for line in lines) if separator == " " else lines
    return csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)


def find_separator(data: Text) -> str:
    """Return the separator that splits nearly all the opening lines into as many fields.

    Among several, it is the one that does so from the earliest line on, and so splits the header.
    """
    shares, starts = {}, {}
    for separator in SEPARATORS:
        try:
            rows = islice(csv_reader(data[: 1 << 20], separator, False), 200)
            widths = [len(row) for row in rows if any(cell.strip() for cell in row)]
        except csv.Error:
            continue
        width, count = (Counter(widths[::-1]).most_common(1) or [(1, 0)])[0]
        if width > 1:
            shares[separator] = count / len(widths) * (0.5 if separator == " " else 1)
            steady = (k for k in range(len(widths)) if set(widths[k : k + STEADY_LINES]) == {width})
            starts[separator] = next(steady, len(widths))
    if shares.get("|", 0) > shares.get(",", 1):  # then the commas are decimal ones
        del shares[","]
    best = max(shares.values(), default=0)
    candidates = (separator for separator, share in shares.items() if share >= best - 0.05)
    return min(candidates, key=starts.__getitem__, default=",")
