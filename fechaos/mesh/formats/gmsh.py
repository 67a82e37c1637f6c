"""Gmsh 2, 4.0 and 4.1, as text or binary.

meshio keeps only one group of a cell unless the groups have names, and fails on files written with Mesh.SaveAll.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fechaos.mesh.formats.source import decoded, integers, numbers, records, unix_lines
from fechaos.mesh.raw import Block, Labels, RawMesh, damaged, node_labels, unsupported
from fechaos.mesh.rows import rows_by_value
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

# Gmsh's element types, as dimension and number of nodes.
_TYPES = {
    1: (1, 2), 2: (2, 3), 3: (2, 4), 4: (3, 4), 5: (3, 8), 6: (3, 6), 7: (3, 5), 8: (1, 3), 9: (2, 6), 10: (2, 9),
    11: (3, 10), 12: (3, 27), 13: (3, 18), 14: (3, 14), 15: (0, 1), 16: (2, 8), 17: (3, 20), 18: (3, 15), 19: (3, 13),
}  # fmt: skip
_HEADING = re.compile(rb"\$(\w+)[ \t]*\r?\n")


def read(data: bytes, path: Path) -> RawMesh:
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+(\d+)[ \t]*(?:\r\n|\r|\n)(.{4})", data, re.DOTALL)
    if not header:
        raise damaged("its $MeshFormat section is incomplete")
    version, binary = float(header[1]), header[2] == b"1"
    if not (2 <= version < 3 or 4 <= version < 5):
        raise MeshError(f"version {version:g} of Gmsh's format is not supported. Save it with -format msh41.")
    byte_order = "<" if header[4] == b"\1\0\0\0" else ">"
    reader = _Reader(version, byte_order if binary else None, int(header[3]))
    for name, body in _sections(data if binary else unix_lines(data)):
        reader.read_section(name, body)
    return reader.mesh()


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while heading := _HEADING.search(data, position):
        name = heading[1].decode()
        end = data.find(b"$End" + heading[1], heading.end())
        if end < 0:
            raise damaged(f"it ends inside its ${name} section")
        yield name, data[heading.end() : end]
        position = end + 4
    if b"$" in data[position:]:
        raise damaged("it ends inside the heading of a section")


class _Stream:
    """The numbers of one section, taken in turn from its text or its bytes."""

    def __init__(self, body: bytes, byte_order: str | None, size_bytes: int, whole: bool = False) -> None:
        self._byte_order, self._size, self._position = byte_order, f"u{size_bytes}", 0
        self._values = np.frombuffer(body, np.uint8) if byte_order else numbers(body, np.int64 if whole else float)

    def _next(self, count: int, dtype: np.dtype[Any]) -> Array:
        """`count` items of this type from bytes, or `count` numbers from text."""
        end = self._position + count * (dtype.itemsize if self._byte_order else 1)
        if count < 0 or end > len(self._values):
            raise damaged("a header claims more than its section holds")
        values, self._position = self._values[self._position : end], end
        return values.view(dtype) if self._byte_order else values

    def take(self, count: int, kind: str) -> Array:
        """`count` numbers, of a NumPy type or of the kind "size"."""
        values = self._next(count, np.dtype((self._byte_order or "=") + (self._size if kind == "size" else kind)))
        return values.astype(float) if kind == "f8" else integers(values)

    def one(self, kind: str = "size") -> int:
        return int(self.take(1, kind)[0])

    def labelled(self, count: int, width: int) -> tuple[Array, Array]:
        """`count` records of one label and `width` reals."""
        if not self._byte_order:
            rows = self.take(count * (1 + width), "f8").reshape(count, 1 + width)
            return integers(rows[:, 0]), rows[:, 1:]
        record = np.dtype([("label", self._byte_order + "i4"), ("values", self._byte_order + "f8", (width,))])
        rows = self._next(count, record)
        return rows["label"].astype(np.int64), rows["values"].astype(float)

    def rest(self) -> Array:
        """All that is left, as integers."""
        return self.take((len(self._values) - self._position) // (4 if self._byte_order else 1), "i4")

    def finish(self) -> None:
        rest = self._values[self._position :]
        if len(rest.tobytes().strip() if self._byte_order else rest):
            raise damaged("a section holds more than its header claims")


class _Reader:
    def __init__(self, version: float, byte_order: str | None, size_bytes: int) -> None:
        self.version, self.byte_order, self.size_bytes = version, byte_order, size_bytes
        self.names: dict[int, dict[int, str]] = defaultdict(dict)  # by dimension, then number
        self.entity_groups: dict[tuple[int, int], list[int]] = {}  # by dimension and number
        self.nodes: list[tuple[Array, Array]] = [(np.zeros(0, np.int64), np.zeros((0, 3)))]
        # Each block with its cells' labels, and either its entity or each cell's group.
        self.cells: list[tuple[Block, Array, int | Array]] = []
        self.periodic = b""  # read only on request, so a fault in it harms no one else
        self.fields: dict[str, dict[str, list[tuple[Array, Array]]]] = {"NodeData": {}, "ElementData": {}}

    def read_section(self, name: str, body: bytes) -> None:
        if name == "PhysicalNames":
            for dim, number, text in re.findall(rb"(?m)^[ \t]*(\d)[ \t]+(-?\d+)[ \t]+(.*)$", body):
                self.names[int(dim)][abs(int(number))] = decoded(text).strip().removeprefix('"').removesuffix('"')
        elif name in ("Entities", "PartitionedEntities") and self.version >= 4:
            self._read_entities(self._stream(body), partitioned=name != "Entities")
        elif name in ("Nodes", "Elements") and self.version >= 4:
            self._read_blocks(self._stream(body, whole=name == "Elements"), name)
        elif name in ("Nodes", "Elements"):
            count, _, body = body.lstrip().partition(b"\n")
            stream = self._stream(body, whole=name == "Elements")
            if name == "Nodes":
                self.nodes.append(stream.labelled(int(count), 3))
                stream.finish()
            else:
                self._read_element_list(stream.rest(), int(count))
        elif name == "ParametricNodes":
            raise MeshError("its nodes are parametric. Save it with Mesh.SaveParametric = 0, or with -format msh41.")
        elif name == "Periodic":
            self.periodic = body
        elif name in self.fields:
            self._read_field(body, self.fields[name])

    def _stream(self, body: bytes, whole: bool = False) -> _Stream:
        return _Stream(body, self.byte_order, self.size_bytes, whole)

    def _read_entities(self, stream: _Stream, partitioned: bool) -> None:
        if partitioned:
            stream.one()
            stream.take(2 * stream.one(), "i4")
        for dim, count in enumerate(stream.take(4, "size").tolist()):
            for _ in range(count):
                number, parent_dim = stream.one("i4"), dim
                if partitioned:
                    parent_dim = int(stream.take(2, "i4")[0])
                    stream.take(stream.one(), "i4")
                stream.take(3 if dim == 0 and self.version > 4 else 6, "f8")
                groups = stream.take(stream.one(), "i4").tolist()  # negative where the group turns the entity over
                # The cut between two partitions inherits the groups of what it cuts, but is not in them.
                self.entity_groups[dim, number] = groups if parent_dim == dim else []
                if dim:
                    stream.take(stream.one(), "i4")

    def _read_blocks(self, stream: _Stream, section: str) -> None:
        """The nodes or elements of version 4, which come entity by entity."""
        modern = self.version > 4
        blocks, total = stream.take(4 if modern else 2, "size")[:2].tolist()
        for _ in range(blocks):
            first, second, kind = stream.take(3, "i4").tolist()
            (dim, entity), count = (first, second) if modern else (second, first), stream.one()
            total -= count
            if section == "Elements":
                dim, width = _element_type(kind)
                rows = stream.take(count * (1 + width), "size" if modern else "i4").reshape(count, 1 + width)
                self.cells.append((Block.of(dim, rows[:, 1:]), rows[:, 0], entity))
                continue
            width = 3 + (dim if kind else 0)  # with the parametric coordinates
            if modern:
                labels, points = stream.take(count, "size"), stream.take(count * width, "f8").reshape(count, width)
            else:
                labels, points = stream.labelled(count, width)
            self.nodes.append((labels, points[:, :3]))
        if total > 0:
            raise damaged(f"the header of ${section} claims {total:,} more than the section holds")
        stream.finish()

    def _read_element_list(self, values: Array, count: int) -> None:
        """The elements of version 2, which each have their own type and tags."""
        find = _binary_elements if self.byte_order else _text_elements
        found = find(values.data, len(values))
        if sum(map(len, found.values())) != count:
            raise damaged(f"$Elements does not hold the {count:,} elements that it claims")
        for (kind, tags), places in found.items():
            dim, width = _TYPES[kind]
            starts = np.array(places)
            first_tag = starts + (1 if self.byte_order else 3)
            groups = np.abs(values[first_tag]) if tags else np.zeros(len(starts), np.int64)
            self.cells.append((Block.of(dim, records(values, first_tag + tags, width)), values[starts], groups))

    def _read_field(self, body: bytes, fields: dict[str, list[tuple[Array, Array]]]) -> None:
        position, tags = 0, []

        def line() -> bytes:
            nonlocal position
            text = b""
            while not text:
                start, position = position, body.index(b"\n", position) + 1
                text = body[start:position].strip()
            return text

        for _ in range(3):  # the strings, reals and integers that describe the field
            tags.append([line() for _ in range(int(line()))])
        name = decoded(tags[0][0]).strip('"') if tags[0] else "data"
        width, count = int(tags[2][1]), int(tags[2][2])
        fields.setdefault(name, []).append(self._stream(body[position:]).labelled(count, width))

    def mesh(self) -> RawMesh:
        labels, points = (np.concatenate(column) for column in zip(*self.nodes, strict=True))
        known = node_labels(labels, points)
        for block, _, owner in self.cells:
            block.nodes = known.rows(block.nodes)
            self._add_groups(block, owner)
        raw = RawMesh(points, [block for block, _, _ in self.cells], doubts=self._doubts())
        raw.periodic_links = lambda: [(dim, known.rows(pairs).T) for dim, pairs in self._links()]
        raw.point_data = {name: _field(parts, known) for name, parts in self.fields["NodeData"].items()}
        if self.fields["ElementData"] and self.cells:
            cells = Labels(np.concatenate([labels for _, labels, _ in self.cells]))
            for name, parts in self.fields["ElementData"].items():
                field = _field(parts, cells)
                for block, labels, _ in self.cells:
                    block.data[name] = field[cells.find(labels)]
        return raw

    def _links(self) -> Iterator[tuple[int, Array]]:
        """The dimension of each link in $Periodic, and the labels of its nodes, a pair in each row."""
        if not self.periodic.strip():
            return
        if self.version > 4:
            stream = self._stream(self.periodic)
        else:  # always text
            stream = _Stream(re.sub(rb"Affine[^\n]*", b"", self.periodic), None, self.size_bytes)
        for _ in range(stream.one()):
            dim = int(stream.take(3, "i4")[0])
            if self.version > 4:
                stream.take(stream.one(), "f8")  # the affine map, which the nodes tell too
            yield dim, stream.take(2 * stream.one(), "size").reshape(-1, 2)
        stream.finish()

    def _add_groups(self, block: Block, owner: int | Array) -> None:
        dim = block.shape.dim
        if isinstance(owner, int):
            members = [(number, np.arange(len(block.nodes))) for number in self.entity_groups.get((dim, owner), [])]
        else:
            members = list(rows_by_value(owner))
        for signed, rows in members:
            if number := abs(signed):
                unnamed = f"{number} (unnamed)" if str(number) in self.names[dim].values() else str(number)
                block.add_group(name := self.names[dim].get(number) or unnamed, rows)
                if signed < 0:
                    block.turned.add(name)

    def _doubts(self) -> list[str]:
        saved = max((block.shape.dim for block, _, _ in self.cells if len(block.nodes)), default=0)
        drawn = max((dim for dim, _ in self.entity_groups), default=0)
        if drawn > saved == 1:
            raise MeshError(
                f"its geometry is {drawn}D, but it holds only line cells: the curves of an outline. Mesh the inside, "
                f"and add a Physical {'Volume' if drawn == 3 else 'Surface'}: only cells in groups are saved."
            )
        if drawn > saved == 2:
            return ["the geometry is 3D, but only a flat surface was saved. For the solid, add a Physical Volume."]
        if any(self.names.values()) and not any(block.groups for block, _, _ in self.cells):
            return ["the named groups hold no cells. Mesh.SaveAll loses them in version 2: save with -format msh41."]
        return []


def _element_type(kind: int) -> tuple[int, int]:
    if kind not in _TYPES:
        raise unsupported(f"elements of Gmsh's type {kind} (is Mesh.ElementOrder above 2?)")
    return _TYPES[kind]


def _text_elements(values: memoryview, size: int) -> dict[tuple[int, int], list[int]]:
    """Where the elements start, by type and number of tags. Each is: label, type, number of tags, tags, nodes."""
    starts, position = defaultdict(list), 0
    while position + 3 <= size and values[position + 2] >= 0:
        kind, tags = values[position + 1], values[position + 2]
        starts[kind, tags].append(position)
        position += 3 + tags + _element_type(kind)[1]
    if position != size:
        raise damaged("an element is incomplete")
    return starts


def _binary_elements(values: memoryview, size: int) -> dict[tuple[int, int], list[int]]:
    """The same for runs of: type, number of elements, number of tags, then label, tags and nodes of each."""
    starts: dict[tuple[int, int], list[int]] = defaultdict(list)
    position = 0
    while position + 3 <= size:
        kind, count, tags = values[position], values[position + 1], values[position + 2]
        width = 1 + tags + _element_type(kind)[1]
        first, position = position + 3, position + 3 + count * width
        if count < 0 or tags < 0 or position > size:
            raise damaged("a header claims more than its section holds")
        starts[kind, tags].extend(range(first, position, width))
    return {key: places for key, places in starts.items() if places}


def _field(parts: list[tuple[Array, Array]], known: Labels) -> Array:
    """One field from its sections. Later time steps overwrite earlier ones."""
    field = np.full((len(known.sorted), parts[-1][1].shape[1]), np.nan)
    for labels, values in parts:
        if values.shape[1] == field.shape[1]:
            rows = known.find(labels)
            field[rows[rows >= 0]] = values[rows >= 0]
    return field
