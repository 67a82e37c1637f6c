"""Nastran bulk data, in small, large and free fields. Cells are grouped by their property.

meshio ignores the coordinate system of a node, and fails on decks without BEGIN BULK or with partly quadratic cells.
"""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fechaos.mesh.formats.coordinate_systems import Frame
from fechaos.mesh.formats.source import decoded, unix_lines, with_includes
from fechaos.mesh.raw import Block, RawMesh, damaged, node_labels, unsupported
from fechaos.mesh.rows import rows_by_value
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

# The dimension of each element, its number of corners, and its greatest number of nodes.
_TYPES = {
    "CROD": (1, 2, 2), "CBAR": (1, 2, 2), "CBEAM": (1, 2, 2), "CTUBE": (1, 2, 2), "CONROD": (1, 2, 2),
    "CBEAM3": (1, 2, 2),
    "CTRIA3": (2, 3, 3), "CTRIAR": (2, 3, 3), "CTRIA6": (2, 3, 6), "CTRIAX": (2, 3, 6),
    "CQUAD4": (2, 4, 4), "CQUADR": (2, 4, 4), "CSHEAR": (2, 4, 4), "CQUAD8": (2, 4, 8), "CQUAD9": (2, 4, 9),
    "CQUAD": (2, 4, 9), "CQUADX": (2, 4, 9),
    "CPLSTN3": (2, 3, 3), "CPLSTN4": (2, 4, 4), "CPLSTN6": (2, 3, 6), "CPLSTN8": (2, 4, 8),
    "CPLSTS3": (2, 3, 3), "CPLSTS4": (2, 4, 4), "CPLSTS6": (2, 3, 6), "CPLSTS8": (2, 4, 8),
    "CTRAX3": (2, 3, 3), "CTRAX6": (2, 3, 6), "CQUADX4": (2, 4, 4), "CQUADX8": (2, 4, 8),
    "CTETRA": (3, 4, 10), "CPYRAM": (3, 5, 13), "CPYRA": (3, 5, 13), "CPENTA": (3, 6, 15), "CHEXA": (3, 8, 20),
}  # fmt: skip
_OTHER_CELLS = ("CTRI", "CQUAD", "CTET", "CPYR", "CPENT", "CHEX")
# Cells and groups that are passed over, with a warning.
_UNREAD = (
    "CBEND", "CPIPE", "CAXIF", "CFLUID", "CIHEX", "CWEDGE", "CQDMEM", "CQDPLT", "CTRMEM", "CTRPLT", "CTRBSC",
    "CTRSHL", "CTRAP", "CCONEAX", "CIS2D", "CRAC", "CHAC", "CIF", "CHBDY", "CTAXI", "CQAXI", "CTPSTN", "CQPSTN", "SET3",
)  # fmt: skip
_INCLUDE = re.compile(rb"(?i)\n[ \t]*include(?:[ \t]+|(?='))('[^']{0,1024}'|.*).*")
# How Patran, NX and Simcenter note the name of the property that follows.
_NAMES_BEFORE = re.compile(
    r"\n\$(?:\s?Elements\sand\sElement\sProperties\sfor\sregion|\*\s+(?:NX\s)?Property)\s?:(.*)\n"
    r"(?:(?!.*(?:Property|region)\s?:)[ \t]*(?:\$.*)?\n){0,9}P[A-Z]\w*\*?[ \t,]+(\d+)"
)
# How HyperMesh, Femap, I-DEAS and ANSA note the name of a property.
_PROPERTY_NAMES = re.compile(
    r'\$(?:HMNAME PROP +(\d+) *"(.*?)"| *Femap(?: with [\w ]+?)? Property (\d+) : (.*)'
    r"|\* +I-DEAS property: *(\d+) +name:(.*)|ANSA_NAME_COMMENT;(\d+);P(?:SOLID|SHELL|ROD|BAR|BEAM);(.*?);)"
)


def read(data: bytes, path: Path) -> RawMesh:
    text = decoded(with_includes(_without_solver_includes(unix_lines(data)), path, _INCLUDE, nearest_first=True))
    grids, frames, default_frame = array("d"), {}, 0
    elements: dict[tuple[int, int], array[int]] = defaultdict(lambda: array("q"))
    unread = set()
    for name, fields in _cards(_bulk(text)):
        if name == "CONROD":  # It has no property.
            fields.insert(1, "")
        if name == "GRID":
            label, frame, *point = (*fields, "", "", "", "")[:5]
            grids.extend((int(label), int(frame or -1), *map(_real, point)))
        elif name in _TYPES:
            dim, corners, most = _TYPES[name]
            width = most if any(fields[2 + corners : 2 + most]) else corners
            elements[dim, width].extend([int(word or 0) for word in (fields + [""] * width)[1 : 2 + width]])
        elif name in ("CORD2R", "CORD2C", "CORD2S"):
            frames[int(fields[0])] = (name[-1], int(fields[1] or 0), [*map(_real, fields[2:]), *[0.0] * 9][:9])
        elif name == "GRDSET":
            default_frame = int(fields[1] or 0)
        elif name.startswith(_OTHER_CELLS):
            raise unsupported(f"{name} elements")
        elif name.startswith(_UNREAD):
            unread.add(name)
        elif name.startswith(("=", "EGRID", "GRIDG")):
            raise MeshError("entries that generate others are not supported. Export every node and element.")
    rows = np.array(grids).reshape(-1, 5)
    points = rows[:, 2:]
    for number, members in rows_by_value(np.where(rows[:, 1] < 0, default_frame, rows[:, 1])):
        points[members] = _frame(number, frames).to_world(points[members])
    raw = RawMesh(points, _blocks(elements, rows[:, 0].astype(np.int64), points, text))
    if unread and not raw.blocks:
        raise unsupported(f"only {', '.join(sorted(unread))} entries")
    if unread:
        raw.doubts.append(
            f"the {', '.join(sorted(unread))} entries are left out. If you need their cells or groups, export them "
            "as rods, shells or solids with a property of their own."
        )
    return raw


def _without_solver_includes(data: bytes) -> bytes:
    """What is included before or after the bulk data holds no mesh, and is often not sent along."""
    data = b"\n" + data
    start = re.search(rb"(?i)\n[ \t]*BEGIN +BULK", data) or re.search(rb"(?i)\n[ \t]*CEND\b", data)
    end = re.search(rb"(?i)\n[ \t]*ENDDATA", data)
    first, last = start.start() if start else 0, end.end() if end else len(data)
    return (_INCLUDE.sub(b"", data[:first]) + data[first:last] + _INCLUDE.sub(b"", data[last:]))[1:]


def _bulk(text: str) -> str:
    starts = list(re.finditer(r"(?i)\n[ \t]*BEGIN +(\w+)(.*)", text))
    if any(start[1].upper() != "BULK" or "=" in start[2] for start in starts):
        raise MeshError("superelements and modules are not supported. Export the model as one bulk data section.")
    end = re.search(r"(?i)\n[ \t]*ENDDATA", text)
    if not end and (starts or "$ Created by Gmsh" in text[:100]):  # A file meant to be included has neither mark.
        raise damaged("it ends before ENDDATA")
    return text[starts[0].end() if starts else 0 : end.start() if end else None]


def _cards(text: str) -> Iterator[tuple[str, list[str]]]:
    """The name of each entry, and the fields of all its lines."""
    name = ""
    fields: list[str] = []
    for line in text.split("\n"):
        line = line.partition("$")[0].rstrip()
        if not line:
            continue
        head, more = _fields(line)
        if head and head[0] not in "+*":
            yield name, fields
            name, fields = head.rstrip("*_").upper(), more
        else:
            fields += more
    yield name, fields


def _fields(line: str) -> tuple[str, list[str]]:
    if "," in line:
        head, *fields = map(str.strip, line.split(","))
        count = 4 if "*" in head else 8
        while len(fields) > 1 and not fields[-1]:
            fields.pop()
        if len(fields) == count + 1 or re.fullmatch(r"\*.*|\+(?![\d.]).*", fields[-1]):
            fields.pop()  # the mark of a continuation
        return head, fields + [""] * (count - len(fields))
    line = line.expandtabs(8)
    head = line[:8].strip()
    if " " in head and head[0] not in "+*" and (words := line.split())[0].upper() in ("GRID", *_TYPES):
        raise damaged(f"the fields of a {words[0]} entry are neither in their columns nor set off by commas")
    width = 16 if "*" in head else 8
    return head, [line[start : start + width].strip() for start in range(8, 72, width)]


def _real(word: str) -> float:
    """Nastran may write 1.5e-3 as 1.5-3 or 1.5D-3."""
    try:
        return float(word or 0)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[-+]))", "e", word))


def _frame(number: int, frames: dict[int, tuple[str, int, list[float]]]) -> Frame:
    if number == 0:
        return Frame()
    if number not in frames:
        raise MeshError(f"coordinate system {number} is not a CORD2R, CORD2C or CORD2S. Export global coordinates.")
    kind, parent, points = frames[number]
    origin, on_z, in_xz = _frame(parent, frames).to_world(np.reshape(points, (3, 3)))
    return Frame.through(origin, on_z, in_xz, kind)


def _blocks(elements: "dict[tuple[int, int], array[int]]", labels: Array, points: Array, text: str) -> list[Block]:
    known, blocks = node_labels(labels, points), []
    names = {int(number): name.strip() for name, number in _NAMES_BEFORE.findall(text)}
    names |= {int("".join(found[::2])): "".join(found[1::2]).strip() for found in _PROPERTY_NAMES.findall(text)}
    for (dim, width), values in elements.items():
        rows = np.array(values).reshape(-1, 1 + width)
        block = Block.of(dim, known.optional_rows(rows[:, 1:]))
        block.add_numbered_groups(rows[:, 0])
        for number, members in list(block.groups.items()):
            if name := names.get(int(number)):
                block.add_group(name, members)
        blocks.append(block)
    return blocks
