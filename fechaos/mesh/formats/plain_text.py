"""What the readers of plain lists of nodes and cells share."""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fechaos.mesh.formats.source import numbers, unix_lines
from fechaos.mesh.raw import Block, damaged, within_limit
from fechaos.mesh.rows import rows_by_value
from fechaos.support.types import Array


def content_lines(data: bytes, comment: bytes | None = None) -> list[bytes]:
    """The lines that are not blank, stripped, and without what follows the mark `comment`."""
    text = unix_lines(data)
    text = re.sub(re.escape(comment) + rb".*", b"", text) if comment else text
    return list(filter(None, map(bytes.strip, text.split(b"\n"))))


def taken(lines: list[bytes], start: int, count: int, what: str) -> list[bytes]:
    """The `count` lines from `start`, which must all be there."""
    if start + within_limit(count, what) > len(lines):
        raise damaged(f"it claims {count:,} {what}, and ends before the last")
    return lines[start : start + count]


def columns(lines: list[bytes], width: int, what: str) -> Array:
    """The first `width` numbers of each line."""
    values = numbers(b" ".join(word for line in lines for word in line.split()[:width]))
    if len(values) != width * len(lines):
        raise damaged(f"a line of its {what} has fewer than {width} numbers")
    return values.reshape(-1, width)


def by_first_word(lines: list[bytes]) -> Iterator[tuple[bytes, list[bytes]]]:
    """Each first word, in upper case, with the rests of the lines that it opens."""
    found = defaultdict(list)
    for line in lines:
        word, *rest = line.split(None, 1)
        found[word.upper()].append(b"".join(rest))
    yield from found.items()


def corners_first(nodes: Array, corners: list[int]) -> Array:
    """Cells whose columns `corners` are moved to the front."""
    return nodes[:, corners + [column for column in range(nodes.shape[1]) if column not in corners]]


def add_regions(block: Block, regions: Array) -> None:
    """Group cells by their numbers, in a format where 0 is a region like any other."""
    for number, rows in rows_by_value(np.asarray(regions)):
        block.add_group(str(number), rows)
