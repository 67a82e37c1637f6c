"""Abaqus and CalculiX input decks, with their parts, instances, sets and surfaces.

meshio knows few element types, and mixes up the labels of different parts and the sets between element blocks.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from fechaos.mesh.formats.abaqus_parameters import Parameters
from fechaos.mesh.formats.abaqus_parts import Part, assemble
from fechaos.mesh.formats.coordinate_systems import Frame
from fechaos.mesh.formats.source import decoded, numbers, records, with_includes
from fechaos.mesh.raw import RawMesh, damaged, unsupported
from fechaos.mesh.shapes import SHAPE_OF
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

_INCLUDE = re.compile(rb"(?i)\n[ \t]*\*include\s*,\s*input[ \t]*=[ \t]*(\"[^\"\n]*\"|[^,\n]*).*")
_KEYWORD = re.compile(rb"\n[ \t]*\*((?:.*,[ \t]*\n(?=[^*\n]*=))*.*)")
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "SYMMETRICMODELGENERATION"}
_MESH_KEYWORDS = {"NODE", "ELEMENT", "NSET", "ELSET", "SURFACE", "PART", "INSTANCE", "SYSTEM"}
# The dimension of each family of elements. The digits that follow its name count the nodes.
_FAMILIES = [
    (1, r"(?:T|RB)[23]D|R2D|DCC?1D|AC1D|RAX"),
    (2, r"(?:R|M|SFM)3D|CPEG?|CPS|CG?AX|(?:DC|DCC|AC|EMC|COH|WARP)2D|(?:DC|DCC|AC|COH)AX|STRI|D?S"),
    (3, r"(?:C|DC|DCC|AC|EC|FC|F|Q|QEC|EMC|COH)3D|SC|CSS"),
]
_BEAMS = r"(?:B|PIPE|ELBOW)[23]([123])"
_SHELLS = r"D?S\d|STRI|M3D"
_SHORTEST_FULL_LINE = 10  # entries after which writers wrap an element's nodes; Abaqus allows 16
_NO_CELLS = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|ITS|D$"


@dataclass
class _Keyword:
    name: str
    options: dict[str, str]
    body: bytes

    def rows(self) -> list[list[str]]:
        return [_words(line) for line in decoded(self.body).split("\n") if line.strip()]

    def reals(self) -> list[list[float]]:
        return [[float(word.lower().replace("d", "e") or 0) for word in row] for row in self.rows()]

    def values(self, dtype: type) -> Array:
        return numbers(self.body.replace(b",", b" "), dtype)

    def first_width(self) -> int:
        """The number of entries on the first data line."""
        return len(self.body.lstrip().partition(b"\n")[0].replace(b",", b" ").split())


@dataclass
class _Deck:
    model: Part = field(default_factory=lambda: Part(""))  # what stands outside parts and instances
    parts: dict[str, Part] = field(default_factory=dict)
    instances: list[Part] = field(default_factory=list)
    opened: list[str] = field(default_factory=list)
    scope: Part | None = None
    frame: Frame = field(default_factory=Frame)
    doubts: list[str] = field(default_factory=list)


def read(data: bytes, path: Path) -> RawMesh:
    deck, last = _Deck(), ""
    for keyword in _keywords(data, path):
        if keyword.name in _GENERATORS:
            raise MeshError(f"*{keyword.name} is not supported. Export a deck that lists every node and element.")
        last = keyword.name
        _read_structure(deck, keyword)
        _read_mesh(deck, deck.scope or deck.model, keyword)
    if deck.opened:
        raise damaged(f"*{deck.opened[-1]} has no *END {deck.opened[-1]}")
    raw = assemble(deck.model, deck.instances or list(deck.parts.values()))
    if raw.blocks and raw.dim == 0:
        raise unsupported("only springs, masses, network elements and the like")
    raw.doubts += deck.doubts
    if _looks_cut(raw, last, ends_in_line=not data.rstrip(b" \t").endswith((b"\n", b"\r"))):
        raw.doubts.append("the deck ends among its elements and leaves nodes unused. Is the file cut short?")
    return raw


def _looks_cut(raw: RawMesh, last_keyword: str, ends_in_line: bool) -> bool:
    """A deck has neither counts nor an end mark, so unused nodes are the only sign of missing elements."""
    if not any(keyword.startswith(last_keyword) for keyword in ("ELEMENT", "ELSET")):
        return False
    unused, middles = np.ones(len(raw.points), dtype=bool), 0
    for block in raw.blocks:
        if block.shape.dim:
            unused[block.nodes] = False
    if raw.dim < 2:  # Quadratic lines are read without their middle nodes.
        middles = sum(len(block.nodes) for block in raw.blocks)
    strays = 0 if ends_in_line and last_keyword == "ELEMENT" else max(2, len(unused) // 20)
    return bool(unused.sum() > middles + strays)


def _keywords(data: bytes, path: Path) -> Iterator[_Keyword]:
    pieces = _KEYWORD.split(re.sub(rb"\n[ \t]*\*\*.*", b"", with_includes(data, path, _INCLUDE)))
    parameters = Parameters()
    for line, body in zip(pieces[1::2], pieces[2::2], strict=True):
        if _squeezed(_words(decoded(line))[0]) == "PARAMETER":
            parameters.define(decoded(body))
    for line, body in zip(pieces[1::2], pieces[2::2], strict=True):
        name, *settings = _words(decoded(line))
        if is_mesh := _squeezed(name) in _MESH_KEYWORDS:
            settings = [parameters.filled(setting) for setting in settings]
        pairs = (setting.partition("=") for setting in settings)
        options = {_squeezed(key): value.strip() for key, _, value in pairs}
        if "INPUT" in options and _squeezed(name) in ("NODE", "ELEMENT"):
            body = with_includes(f'*include, input="{options["INPUT"]}"'.encode(), path, _INCLUDE)
            body = re.sub(rb"\n[ \t]*\*\*.*", b"", body)
        if is_mesh and b"<" in body:
            body = parameters.filled(decoded(body)).encode()
        yield _Keyword(_squeezed(name), options, body)


def _squeezed(word: str) -> str:
    return "".join(word.split()).upper()


def _words(line: str) -> list[str]:
    """The entries between commas, without their quotes."""
    line = line.strip().rstrip(",")
    words = re.findall(r'((?:"[^"]*"|[^,])*),', line + ",") if '"' in line else line.split(",")
    return [word.strip().replace('"', "") for word in words]


def _read_structure(deck: _Deck, keyword: _Keyword) -> None:
    name = keyword.options.get("NAME", "")
    if keyword.name in ("PART", "INSTANCE", "ASSEMBLY"):
        deck.opened.append(keyword.name)
        deck.frame = Frame()
    if keyword.name == "PART":
        if name.upper() in deck.parts:
            raise MeshError(f"two parts are called {name!r}. Rename one.")
        deck.scope = deck.parts[name.upper()] = Part(name)
    elif keyword.name == "INSTANCE":
        if (part := keyword.options.get("PART", "")).upper() not in deck.parts:
            raise MeshError(f"the instance {name!r} is of a part, {part!r}, that is not in the deck. Add the part.")
        deck.scope = deck.parts[part.upper()].instance(name, _instance_frame(keyword.reals()))
        deck.instances.append(deck.scope)
    elif keyword.name in ("ENDPART", "ENDINSTANCE", "ENDASSEMBLY"):
        deck.opened, deck.scope, deck.frame = deck.opened[:-1], None, Frame()
    elif keyword.name == "SYSTEM":
        deck.frame = _system_frame(keyword.reals())


def _instance_frame(rows: list[list[float]]) -> Frame:
    """A translation, then a rotation in degrees about the line through two points."""
    shift = np.pad(rows[0], (0, 3))[:3] if rows and len(rows[0]) <= 3 else np.zeros(3)
    if not rows or len(rows[-1]) <= 3 or rows[-1][6] == 0:
        return Frame(shift)
    start, axis = np.array(rows[-1][:3]), np.subtract(rows[-1][3:6], rows[-1][:3])
    turn = Rotation.from_rotvec(rows[-1][6] * axis / np.linalg.norm(axis), degrees=True).as_matrix()
    return Frame(start + turn @ (shift - start), turn.T)


def _system_frame(rows: list[list[float]]) -> Frame:
    """The frame from its origin, a point on its x axis, and a point in its xy plane."""
    if not rows or len(rows[0]) <= 3:
        return Frame(np.pad(rows[0], (0, 3))[:3]) if rows else Frame()
    origin, on_x = np.pad(rows[0], (0, 2))[:6].reshape(2, 3)
    normal = np.cross(on_x - origin, np.pad(rows[1], (0, 2))[:3] - origin) if len(rows) > 1 else np.array([0, 0, 1.0])
    return Frame.through(origin, origin + normal, on_x)


def _read_mesh(deck: _Deck, part: Part, keyword: _Keyword) -> None:
    options = keyword.options
    if keyword.name == "NODE" and keyword.body.strip():
        rows = _node_rows(keyword)
        if (system := options.get("SYSTEM", "R").upper()) not in ("R", "C"):
            raise MeshError(f"*NODE, SYSTEM={system} is not supported. Export rectangular coordinates.")
        points = deck.frame.to_world(Frame(kind=system).to_world(rows[:, 1:4]))
        part.add_nodes(rows[:, 0].astype(np.int64), points, options.get("NSET"))
    elif keyword.name == "ELEMENT" and keyword.body.strip():
        is_thin = bool(re.match(f"{_SHELLS}|{_BEAMS}", options.get("TYPE", "").upper()))
        part.add_elements(*_element_rows(keyword, deck.doubts), options.get("ELSET"), is_thin)
    elif keyword.name in ("NSET", "ELSET"):
        name, instance = options[keyword.name], options.get("INSTANCE")
        if keyword.name == "NSET" and "ELSET" in options:
            part.add_members("NSET", name, "nodes of", options["ELSET"], instance)
        elif "GENERATE" in options:
            for row in keyword.rows():
                first, last, step = (int(word or 1) for word in [*row, "1"][:3])
                part.add_members(keyword.name, name, "range", range(first, last + 1, step or 1), instance)
        elif re.search(rb"[^\d\s,]", keyword.body):
            for word in filter(None, (word for row in keyword.rows() for word in row)):
                part.add_members(keyword.name, name, "name", word, instance)
        else:
            part.add_members(keyword.name, name, "labels", keyword.values(np.int64), instance)
    elif keyword.name == "SURFACE":
        _read_surface(deck, part, keyword)


def _read_surface(deck: _Deck, part: Part, keyword: _Keyword) -> None:
    options, rows = keyword.options, keyword.rows()
    name, kind = options["NAME"], _squeezed(options.get("TYPE", "ELEMENT"))
    if "COMBINE" in options:
        operands = [word for row in rows for word in row if word]
        part.combinations.append((name, options["COMBINE"].upper() or "UNION", operands))
    elif "CROP" in options or kind == "CUTTINGSURFACE":
        deck.doubts.append(f"the surface {name!r} is left out, as it is cropped or cut. List its element faces.")
    elif kind == "NODE":
        for row in rows:
            part.add_members("NSET", name, "name", row[0], None)
    elif kind == "ELEMENT":  # The other types are analytical, and no part of the mesh.
        part.faces += [(name, row[0], row[1].upper() if len(row) > 1 else "") for row in rows]


def _node_rows(keyword: _Keyword) -> Array:
    """Label, x, y and z of each node. Coordinates that are left out are zero."""
    values, width, body = keyword.values(float), keyword.first_width(), keyword.body.strip()
    lines = body.count(b"\n") + 1
    if len(values) == lines * width and body.count(b",") == lines * (width - 1) and width > 1:
        rows = np.pad(values.reshape(lines, width), [(0, 0), (0, 2)])[:, :4]
        if (rows[:, 0] == rows[:, 0].round()).all() and (np.diff(rows[:, 0]) > 0).all():
            return rows
    return np.array(
        [[int(row[0]), *[*real, 0, 0, 0][1:4]] for row, real in zip(keyword.rows(), keyword.reals(), strict=True)]
    )


def _element_rows(keyword: _Keyword, doubts: list[str]) -> tuple[int, Array]:
    """The dimension of the elements, 0 for such as springs, and the label and nodes of each."""
    kind = keyword.options.get("TYPE", "").upper()
    if re.match(_NO_CELLS, kind):
        return 0, np.array([[int(row[0])] for row in keyword.rows()])
    if beam := re.match(_BEAMS, kind):  # A further node may give a beam's orientation.
        dim, width = 1, keyword.first_width() - 1
        kept = 2 if beam[1] == "1" or (beam[1] == "3" and kind != "B33H") else 3
    else:
        dim, width = _family(kind)
        if dim == 3 and keyword.first_width() > 1 + width:  # Gmsh mislabels the cells that Abaqus lacks.
            listed = len(re.split(rb"(?<=\d)[ \t]*\n", keyword.body.lstrip(), maxsplit=1)[0].split(b",")) - 1
            width = listed if SHAPE_OF.get((3, listed)) is SHAPE_OF.get((3, width)) else width
        kept = width
    values, first = keyword.values(np.int64), keyword.first_width()
    lines = keyword.body.strip().count(b"\n") + 1
    if first == 1 + width and len(values) == lines * first:
        return dim, values.reshape(lines, first)[:, : 1 + kept]
    listed_shape, shape = SHAPE_OF.get((dim, first - 1)), SHAPE_OF.get((dim, width))
    if listed_shape and shape and listed_shape.corners > shape.corners:
        doubts.append(
            f"elements of the type {kind} list more than {width} nodes, and the rest are left out. Is the type right?"
        )
    return dim, _wrapped_rows(keyword, values, width)[:, : 1 + kept]


def _wrapped_rows(keyword: _Keyword, values: Array, width: int) -> Array:
    """The label and nodes of each element. Like CalculiX, we pass over further nodes on its last line."""
    fault = damaged(f"an element of type {keyword.options['TYPE']} does not have {width} nodes")
    starts, position, filled = [], 0, 0
    for line in keyword.body.replace(b",", b" ").replace(b"\xc2\xa0", b" ").split(b"\n"):
        if not (count := len(line.split())):
            continue
        if not filled:
            starts.append(position)
        if (not filled and count < min(1 + width, 5)) or (
            0 < filled < _SHORTEST_FULL_LINE and filled + count > 1 + width
        ):
            raise fault
        position, filled = position + count, filled + count if filled + count <= width else 0
    if filled:
        raise fault
    return records(values, np.array(starts), 1 + width)


def _family(kind: str) -> tuple[int, int]:
    for dim, family in _FAMILIES:
        if match := re.match(rf"(?:{family})(2[07]|1[0358]|\d)(?!\d*V)", kind):
            return dim, int(match[1])
    raise unsupported(f"elements of the type {kind!r}")
