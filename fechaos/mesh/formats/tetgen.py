"""The files of TetGen and Triangle: .node and .ele, with the markers in .face, .edge or .poly beside them.

meshio reads neither triangles, nor markers, nor attributes that are real numbers.
"""

from pathlib import Path

import numpy as np

from fechaos.mesh.formats.plain_text import columns, content_lines, taken
from fechaos.mesh.formats.source import beside, integers, plain_name, read_bytes
from fechaos.mesh.raw import Block, Labels, RawMesh, node_labels
from fechaos.mesh.rows import rows_by_value
from fechaos.support.types import Array


def read(data: bytes, path: Path) -> RawMesh:
    lines = _lines(beside(path, _sibling(path, ".node").name))
    count, dim, attributes, has_markers = _header(lines[0], [0, 3, 0, 0])
    nodes = columns(taken(lines, 1, count, "nodes"), 1 + dim + attributes + has_markers, "nodes")
    raw = RawMesh(nodes[:, 1 : 1 + dim])
    raw.point_data = {f"tetgen:attr{k + 1}": nodes[:, 1 + dim + k] for k in range(attributes)}
    labels = node_labels(integers(nodes[:, 0]), raw.points)
    cells = _cells(_lines(beside(path, _sibling(path, ".ele").name)), dim, labels)
    facets = _facets(path, cells, labels)
    raw.blocks = [cells, *facets]
    if has_markers:
        raw.point_data["tetgen:ref"] = markers = integers(nodes[:, -1])
        if not facets:
            raw.node_sets = {str(number): rows for number, rows in rows_by_value(markers) if number}
        if len(raw.node_sets) > 1:
            raw.doubts.append(
                "only nodes are marked, so the facets where two markers meet are in no boundary. "
                "Keep the .face, .edge or .poly file beside it."
            )
    return raw


def _sibling(path: Path, suffix: str) -> Path:
    """The file of the same name with `suffix`, which may be in capitals or gzipped."""
    stem = Path(plain_name(path)).stem
    files = [path.with_name(stem + ending) for ending in (suffix, suffix.upper(), f"{suffix}.gz")]
    return next(filter(Path.is_file, files), files[0])


def _lines(path: Path) -> list[bytes]:
    return content_lines(read_bytes(path).replace(b",", b" "), b"#")


def _header(line: bytes, defaults: list[int]) -> list[int]:
    given = list(map(int, line.split()[: len(defaults)]))
    return given + defaults[len(given) :]


def _cells(lines: list[bytes], dim: int, labels: Labels) -> Block:
    count, width, attributes = _header(lines[0], [0, dim + 1, 0])
    rows = columns(taken(lines, 1, count, "cells"), 1 + width + attributes, "cells")
    block = Block.of(2 if width in (3, 6) else dim, labels.rows(integers(rows[:, 1 : 1 + width])))
    block.data = {f"tetgen:ref{k + 1 if k else ''}": rows[:, 1 + width + k] for k in range(attributes)}
    if attributes:  # The last is the region.
        regions: Array = rows[:, -1]
        if (regions == np.round(regions)).all():
            block.add_numbered_groups(integers(regions))
    return block


def _facets(path: Path, cells: Block, labels: Labels) -> list[Block]:
    """The marked facets, from the first file that has some."""
    dim = cells.shape.dim
    for suffix in (".face",) if dim == 3 else (".edge", ".poly"):
        if not (file := _sibling(path, suffix)).is_file() or not (lines := _lines(file)):
            continue
        if suffix == ".poly":
            if _header(lines[0], [0])[0]:  # With nodes of its own it is the input, whose segments have been split.
                continue
            lines = lines[1:]
        count, has_markers = _header(lines[0], [0, 0])
        if count and has_markers:
            lines = taken(lines, 1, count, f"facets in {file.name}")
            has_midpoints = cells.nodes.shape[1] == 10 and len(lines[0].split()) >= 8
            rows = integers(columns(lines, 8 if has_midpoints else dim + 2, "facets"))
            block = Block.of(dim - 1, labels.rows(rows[:, 1 : 1 + dim]))
            block.add_numbered_groups(rows[:, -1])
            return [block]
    return []
