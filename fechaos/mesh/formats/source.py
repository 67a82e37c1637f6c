"""What the readers share: a file's bytes in one encoding, and its numbers."""

import codecs
import gzip
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from fechaos.mesh.raw import MAX_BYTES, damaged, within_limit
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

_MAX_INCLUDES = 1000  # far more than a real deck has; it stops files that include each other
_LAST_NUMBER = 1_234_567  # put after a text, since older versions of NumPy stop at a bad word without an error
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path) -> bytes:
    """The contents of a file: unpacked if gzipped, as UTF-8 if in UTF-16 or UTF-32, and without a byte order mark."""
    check_file(path)
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        with gzip.open(path) as packed:
            chunks, size = [], 0
            while chunk := packed.read(2**24):
                chunks.append(chunk)
                size = within_limit(size + len(chunk), "bytes or more", MAX_BYTES)
        data = b"".join(chunks)
    if encoding := _wide_encoding(data):
        data = data.decode(encoding).encode()
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    return data


def plain_name(path: Path) -> str:
    """The name of a file without the suffix of gzip."""
    return re.sub(r"(?i)(?<=.)\.gz$", "", path.name)


def check_file(path: Path) -> None:
    """Refuse what is not a file of a size that can be read."""
    if not path.is_file():
        state = "is a folder or a device, not a file" if path.exists() else "does not exist"
        raise MeshError(f"{path.absolute()} {state}. Check the path.")
    within_limit(path.stat().st_size, "bytes", MAX_BYTES)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    for pattern, encoding in ((rb"([\t-~]\0){4}", "utf-16-le"), (rb"(\0[\t-~]){4}", "utf-16-be")):
        if re.match(pattern, data):
            return encoding
    return None


def unix_lines(data: bytes) -> bytes:
    """Text with line feeds for line ends, and without the end-of-file mark of DOS."""
    return (data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data).removesuffix(b"\x1a")


def decoded(text: bytes) -> str:
    """`text` as UTF-8, or else in the Western code page of Windows, or else as Latin-1."""
    for encoding in ("utf-8", "cp1252"):
        try:
            return text.decode(encoding)
        except UnicodeDecodeError:
            continue
    return text.decode("latin-1")


def with_includes(data: bytes, path: Path, statement: re.Pattern[bytes], nearest_first: bool = False) -> bytes:
    """Text with each `statement`, whose group 1 names a file, replaced by that file.

    The file is sought beside `path`, then beside the file that holds the statement, or the other way round.
    """
    count = 0

    def expanded(text: bytes, chain: list[Path]) -> bytes:
        def contents(match: re.Match[bytes]) -> bytes:
            nonlocal count
            count = within_limit(count + 1, "included files", _MAX_INCLUDES)
            name = "".join(line.strip() for line in decoded(match[1]).split("\n"))
            file = beside(chain[-1], name, path) if nearest_first and chain[1:] else beside(path, name, chain[-1])
            if file.resolve() in chain:
                raise MeshError(f"{file} includes itself. Remove that line.")
            return b"\n" + expanded(read_bytes(file), [*chain, file.resolve()])

        return statement.sub(contents, b"\n" + unix_lines(text))

    return expanded(data, [path.resolve()])


def beside(path: Path, name: str, otherwise: Path | None = None) -> Path:
    """The file that `path` refers to as `name`, which may have been gzipped since."""
    name = name.strip().strip("\"'").replace("\\", "/")
    for spelling in (name, f"{name}.gz"):
        for file in (path.parent / spelling, (otherwise or path).parent / spelling):
            if file.is_file():
                return file
    raise MeshError(f"it refers to the file {name}, which does not exist. Keep the two files together.")


def xml_root(data: bytes) -> ElementTree.Element:
    """The root of an XML document. Editors change the encoding and not its declaration, so that is passed over."""
    return ElementTree.fromstring(re.sub(r"\A\s*<\?xml[^>]*>", "", decoded(data), count=1))


def numbers(text: bytes, dtype: Any = float) -> Array:
    """The numbers in `text`, which white space separates."""
    if not text or text.isspace():
        return np.zeros(0, dtype)
    for spelling in (lambda: text, lambda: re.sub(rb"(?<=[\d.])[dD]", b"e", text).replace(b"\xc2\xa0", b" ")):
        try:
            values = np.fromstring(b"%b %d" % (spelling(), _LAST_NUMBER), dtype=dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            continue
        if len(values) and values[-1] == _LAST_NUMBER:
            return values[:-1]
    pattern = rb"[-+]?\d+" if np.dtype(dtype).kind in "iu" else rb"(?i)[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf)"
    words = (match[0] for match in re.finditer(rb"\S+", text))
    word = next((word for word in words if not re.fullmatch(pattern, word)), b"")
    if re.search(rb"(?i)nan|#in|#qnan", word):
        raise MeshError(f"it holds {decoded(word[:40])!r}, which is NaN or not finite. Mesh the geometry again.")
    raise damaged(f"{decoded(word[:40])!r} stands where a number should")


def integers(values: Array) -> Array:
    """`values`, which must be whole numbers, as integers."""
    whole = values.astype(np.int64)
    if values.dtype.kind == "f" and (whole != values).any():
        raise damaged(f"{values[whole != values][0]} stands where a whole number should")
    return whole


def table(values: Array, rows: int, what: str) -> Array:
    """`values` in `rows` equal rows."""
    if rows <= 0 or not values.size or values.size % rows:
        raise damaged(f"it claims {rows:,} {what}, but holds {values.size:,} numbers for them")
    return values.reshape(rows, -1)


def records(values: Array, starts: Array, width: int) -> Array:
    """The `width` values from each of `starts`, a row each."""
    return values[starts[:, None] + np.arange(width)]
