"""The .2dm format of SMS. Materials and node strings are groups, and the height of the bed is a field."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fechaos.mesh.formats.plain_text import block_along_edges, by_first_word, columns, content_lines
from fechaos.mesh.formats.source import decoded, integers
from fechaos.mesh.raw import Block, RawMesh, damaged, node_labels, unsupported

# The dimension and the number of nodes of the cell on each card.
_TYPES = {
    b"E2L": (1, 2), b"E3L": (1, 3), b"E3T": (2, 3), b"E6T": (2, 6), b"E4Q": (2, 4), b"E8Q": (2, 8), b"E9Q": (2, 9),
}  # fmt: skip


def read(data: bytes, path: Path) -> RawMesh:
    cards = dict(by_first_word(content_lines(data)))
    nodes = columns(cards.get(b"ND", []), 4, "nodes")
    raw = RawMesh(nodes[:, 1:3], [], {"elevation": nodes[:, 3]})
    labels = node_labels(integers(nodes[:, 0]), raw.points)
    named = (re.match(rb'(\d+)\s+"(.*)"', line) for line in cards.get(b"MAT", []))
    names = {int(match[1]): decoded(match[2]) for match in named if match}
    for card, lines in cards.items():
        if card in _TYPES:
            dim, width = _TYPES[card]
            has_material = len(lines[0].split()) > 1 + width
            rows = integers(columns(lines, 1 + width + has_material, "cells"))
            raw.blocks.append(block_along_edges(dim, labels.rows(rows[:, 1 : 1 + width])))
            if has_material:
                raw.blocks[-1].add_numbered_groups(rows[:, -1], names)
        elif re.fullmatch(rb"E\d+[A-Z]", card):
            raise unsupported(f"cells of the type {decoded(card)}")
    vertices = np.concatenate([np.zeros(0, dtype=np.int64), *(block.corners.ravel() for block in raw.blocks)])
    for name, members in _node_strings(cards.get(b"NS", [])):
        chain = labels.rows(np.array(members))
        chain = chain[np.isin(chain, vertices)]
        raw.blocks.append(Block.of(1, np.column_stack([chain[:-1], chain[1:]]), name))
    return raw


def _node_strings(lines: list[bytes]) -> Iterator[tuple[str, list[int]]]:
    """A string ends with a negative label, after which its name or number may stand."""
    members: list[int] = []
    count = 0
    for words in map(bytes.split, lines):
        for index, word in enumerate(words):
            members.append(abs(int(word)))
            if word.startswith(b"-"):
                count += 1
                yield decoded(b" ".join(words[index + 1 :])).strip('"') or str(count), members
                members = []
                break
    if members:
        raise damaged("its last node string has no end")
