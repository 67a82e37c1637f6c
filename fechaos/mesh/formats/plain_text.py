"""What the readers of plain lists of nodes and cells share."""

import re
from collections import defaultdict
from collections.abc import Iterator

from fechaos.mesh.formats.source import numbers, unix_lines
from fechaos.mesh.raw import Block, damaged, within_limit
from fechaos.support.types import Array

# By dimension and number of nodes: which are corners, in a quadratic cell that lists its nodes along its edges.
_CORNERS_ALONG_EDGES = {
    (1, 3): [0, 2], (2, 6): [0, 2, 4], (2, 8): [0, 2, 4, 6], (2, 9): [0, 2, 4, 6], (3, 10): [0, 2, 4, 9],
    (3, 13): [0, 2, 4, 6, 12], (3, 15): [0, 2, 4, 9, 11, 13], (3, 20): [0, 2, 4, 6, 12, 14, 16, 18],
}  # fmt: skip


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


def block_along_edges(dim: int, nodes: Array) -> Block:
    """Cells that list each mid-side node between its two corners."""
    return Block.of(dim, corners_first(nodes, _CORNERS_ALONG_EDGES.get((dim, nodes.shape[1]), [])))
