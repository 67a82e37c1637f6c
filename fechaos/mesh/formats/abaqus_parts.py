"""The parts of an Abaqus deck, each with labels of its own, and their assembly into one mesh."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from fechaos.mesh.formats.coordinate_systems import Frame
from fechaos.mesh.raw import Block, Labels, RawMesh, node_labels
from fechaos.mesh.rows import rows_by_value, sorted_set
from fechaos.support.errors import MeshError
from fechaos.support.types import Array

_NONE = np.zeros(0, dtype=np.int64)
# A face is the number _SIDES * element + side, where the last side stands for the element itself.
_SIDES = 7
_WHOLE = _SIDES - 1
_COMBINATIONS: dict[str, Any] = {"UNION": np.union1d, "INTERSECTION": np.intersect1d, "DIFFERENCE": np.setdiff1d}


@dataclass
class Part:
    """A part, an instance of one, or what stands outside both."""

    name: str
    frame: Frame = field(default_factory=Frame)
    nodes: list[tuple[Array, Array]] = field(default_factory=list)  # labels and points
    # Their dimension, rows of label and nodes, and whether they are shells or beams.
    elements: list[tuple[int, Array, bool]] = field(default_factory=list)
    members: list[tuple[str, str, str, Any, str | None]] = field(default_factory=list)
    faces: list[tuple[str, str, str]] = field(default_factory=list)  # surface, element set or label, side
    combinations: list[tuple[str, str, list[str]]] = field(default_factory=list)  # surface, operation, operands

    def instance(self, name: str, frame: Frame) -> "Part":
        lists: list[list[Any]] = [self.nodes, self.elements, self.members, self.faces, self.combinations]
        return Part(name, frame, *(entries.copy() for entries in lists))

    def add_nodes(self, labels: Array, points: Array, name: str | None) -> None:
        self.nodes.append((labels, points))
        if name:
            self.add_members("NSET", name, "labels", labels, None)

    def add_elements(self, dim: int, rows: Array, name: str | None, is_thin: bool) -> None:
        self.elements.append((dim, rows, is_thin))
        if name:
            self.add_members("ELSET", name, "labels", rows[:, 0], None)

    def add_members(self, kind: str, name: str, how: str, what: Any, instance: str | None) -> None:
        """Add to an "NSET" or "ELSET": "labels", a "range" of them, a "name" or label, or the "nodes of" a set."""
        self.members.append((kind, name, how, what, instance))


@dataclass
class _Surface:
    name: str
    faces: Array
    outer_only: bool = False


class _Scope:
    """A part among the others: its labels and sets lead to the rows of all nodes and all elements."""

    def __init__(self, part: Part, first_node: int, first_element: int) -> None:
        self.part, self.first = part, {"NSET": first_node, "ELSET": first_element}
        labels, points = (np.concatenate(column) for column in zip((_NONE, np.zeros((0, 3))), *part.nodes, strict=True))
        self.points = part.frame.to_world(points)
        elements = Labels(np.concatenate([_NONE, *(rows[:, 0] for _, rows, _ in part.elements)]))
        if (part.members or part.faces) and len(twice := np.flatnonzero(np.diff(elements.sorted) == 0)):
            raise MeshError(f"element {elements.sorted[twice[0]]} is defined twice. Renumber the elements.")
        self.labels = {"NSET": node_labels(labels, points), "ELSET": elements}
        self.sets: dict[tuple[str, str], list[Array]] = defaultdict(list)
        self.spelling: dict[tuple[str, str], str] = {}  # Abaqus ignores case, and we keep the first spelling
        self.surfaces: dict[str, _Surface] = {}

    def rows(self, kind: str, labels: Array) -> Array:
        """The rows of the labels, with -1 for those that do not exist."""
        rows = self.labels[kind].find(labels)
        return np.where(rows < 0, -1, self.first[kind] + rows)

    def blocks(self) -> list[Block]:
        blocks = []
        for dim, rows, _ in self.part.elements:
            nodes = self.labels["NSET"].rows(rows[:, 1:]) if dim else np.zeros((len(rows), 1), dtype=np.int64)
            nodes = _ends(self.points, nodes) if (dim, nodes.shape[1]) == (1, 3) else nodes
            blocks.append(Block.of(dim, nodes + self.first["NSET"] if dim else nodes))
        return blocks


def assemble(model: Part, instances: list[Part]) -> RawMesh:
    """One mesh from the instances and from what stands outside them."""
    scopes: list[_Scope] = []
    nodes = elements = 0
    for part in [*instances, model]:
        scopes.append(_Scope(part, nodes, elements))
        nodes, elements = nodes + len(scopes[-1].points), elements + len(scopes[-1].labels["ELSET"].sorted)
    return _Assembly(scopes).raw


class _Assembly:
    def __init__(self, scopes: list[_Scope]) -> None:
        self.model, self.instances = scopes[-1], {scope.part.name.upper(): scope for scope in scopes[:-1]}
        self.blocks = [block for scope in scopes for block in scope.blocks()]
        self.is_thin = [is_thin for scope in scopes for _, _, is_thin in scope.part.elements]
        self.starts = np.cumsum([0, *(len(block.nodes) for block in self.blocks)])
        self.raw = RawMesh(np.concatenate([scope.points for scope in scopes]), list(self.blocks))
        self.dim = self.raw.dim
        for scope in scopes:
            for kind, name, how, what, instance in scope.part.members:
                owner = self.instances[instance.upper()] if instance else scope
                scope.sets[kind, name.upper()].append(self._members(owner, kind, how, what))
                scope.spelling.setdefault((kind, name.upper()), name)
        self.taken = {name for _, name in self.model.sets} | {
            name.upper() for name, _, _ in [*self.model.part.faces, *self.model.part.combinations]
        }
        for scope in scopes:
            self._find_surfaces(scope)
            for name, operation, operands in scope.part.combinations:
                self._combine(scope, name, operation, operands)
            self._add_sets(scope)
            self._add_surfaces(scope)

    def _members(self, scope: _Scope, kind: str, how: str, what: Any) -> Array:
        if how == "nodes of":
            cells = self._by_block(self._members(scope, "ELSET", "name", what))
            return np.concatenate([_NONE, *(block.nodes[rows].ravel() for block, rows in cells if block.shape.dim)])
        if how == "name":
            return self._named(scope, kind, what)
        scope = self._owner(scope, kind)
        if how == "range":
            labels = scope.labels[kind].sorted
            labels = labels[np.searchsorted(labels, what.start) : np.searchsorted(labels, what.stop)]
            what = labels[(labels - what.start) % what.step == 0]
        return scope.rows(kind, what)

    def _owner(self, scope: _Scope, kind: str) -> _Scope:
        """Hand-written decks put sets after their only part, without naming it."""
        lone = scope is self.model and len(self.instances) == 1 and not len(scope.labels[kind].sorted)
        return next(iter(self.instances.values())) if lone else scope

    def _named(self, scope: _Scope, kind: str, name: str) -> Array:
        """The members of a set or a single label, which may be given as instance.name."""
        instance, _, rest = name.upper().partition(".")
        if name.isdecimal():
            return self._members(scope, kind, "labels", np.array([int(name)]))
        for owner in (scope, self._owner(scope, kind)):
            if (kind, name.upper()) in owner.sets:
                return sorted_set(np.concatenate([_NONE, *owner.sets[kind, name.upper()]]))
        if instance in self.instances and rest:
            return self._named(self.instances[instance], kind, rest)
        raise MeshError(f"it uses the set {name!r} without defining it. If the file is not corrupt, define the set.")

    def _by_block(self, elements: Array) -> list[tuple[Block, Array]]:
        return [(self.blocks[index], rows) for index, rows in self._by_index(elements)]

    def _by_index(self, elements: Array) -> list[tuple[int, Array]]:
        elements = elements[elements >= 0]
        owners = np.searchsorted(self.starts, elements, side="right") - 1
        return [(index, elements[rows] - self.starts[index]) for index, rows in rows_by_value(owners)]

    def _names(self, scope: _Scope, name: str) -> list[str]:
        """A part's set goes by its own name, unless the assembly uses that, and by instance.name among several."""
        if scope is self.model:
            return [name]
        if name.upper() in self.taken:
            return [f"{scope.part.name}.{name}"]
        return [name, f"{scope.part.name}.{name}"] if len(self.instances) > 1 else [name]

    def _add_sets(self, scope: _Scope) -> None:
        if scope is not self.model and len(self.instances) > 1 and scope.part.name.upper() not in self.taken:
            for block, rows in self._by_block(scope.rows("ELSET", scope.labels["ELSET"].sorted)):
                block.add_group(scope.part.name, rows)
        for (kind, key), parts in scope.sets.items():
            members, spelling = np.concatenate(parts), scope.spelling[kind, key]
            if re.fullmatch(r"_.*_(S\d|E\d|SPOS|SNEG)(_\d+)?", key):  # Abaqus/CAE's own means to define a surface
                continue
            if (members < 0).any():
                self.raw.doubts.append(f"the set {spelling!r} lists labels that do not exist. Is the file cut short?")
            for name in self._names(scope, spelling):
                if kind == "NSET":
                    self.raw.add_node_set(name, members[members >= 0])
                else:
                    for block, rows in self._by_block(members):
                        block.add_group(name, rows)

    def _find_surfaces(self, scope: _Scope) -> None:
        elements = defaultdict(list)
        for name, members, side in scope.part.faces:
            everything = self.starts[-1]  # A line without a set means the outside of the whole model.
            elements[name, side].append(self._named(scope, "ELSET", members) if members else np.arange(everything))
        for (name, side), parts in elements.items():
            surface = scope.surfaces.setdefault(name.upper(), _Surface(name, _NONE))
            surface.outer_only |= side in ("", "EDGE")
            if (chosen := np.concatenate(parts)).min(initial=0) < 0:
                self.raw.doubts.append(f"the surface {name!r} lists labels that do not exist. Is the file cut short?")
            for index, rows in self._by_index(chosen):
                if (sides := self._sides(index, side)) is None:
                    self.raw.doubts.append(
                        f"part of the surface {name!r} is left out: a {self.blocks[index].shape.name} has no side "
                        f"{side}. Name its sides S1, S2 and so on, or E1, E2 and so on for the edges of a shell."
                    )
                faces = _SIDES * (self.starts[index] + rows[:, None]) + np.array(sides or [], dtype=np.int64)
                surface.faces = np.append(surface.faces, faces)

    def _sides(self, index: int, label: str) -> list[int] | None:
        """The sides that `label` means for the elements of a block, or None if they have no such side."""
        shape = self.blocks[index].shape
        if shape.dim == 0:
            return []
        if label in ("SPOS", "SNEG", "SP", "SN") or (not label and shape.dim < self.dim):
            return [_WHOLE]
        if label in ("", "EDGE"):
            return list(range(len(shape.facets)))
        if not (match := re.fullmatch(r"(S|E|END)([1-6])", label)) or (match[1] == "E" and shape.dim == 3):
            return None
        side = int(match[2]) - 1
        if match[1] == "S" and self.is_thin[index]:  # CalculiX counts a shell's two faces first, and a beam's flanks.
            if shape.dim == 1 or side < 2:
                return [_WHOLE]
            side -= 2
        return [side] if side < len(shape.facets) else None

    def _combine(self, scope: _Scope, name: str, operation: str, operands: list[str]) -> None:
        if operation not in _COMBINATIONS:
            raise MeshError(f"COMBINE={operation} is not supported. List the faces of the surface {name!r}.")
        surfaces = [surface for operand in operands if (surface := self._surface(scope, operand))]
        if surfaces and len(surfaces) == len(operands):
            faces = reduce(_COMBINATIONS[operation], [surface.faces for surface in surfaces])
            deciding = surfaces[:1] if operation == "DIFFERENCE" else surfaces
            scope.surfaces[name.upper()] = _Surface(name, faces, any(surface.outer_only for surface in deciding))
            return
        try:
            nodes = [self._named(scope, "NSET", operand) for operand in operands]
        except MeshError:
            nodes = []
        if not nodes:
            self.raw.doubts.append(f"the surface {name!r} is left out, as not all its parts were read. List its faces.")
            return
        scope.sets["NSET", name.upper()].append(reduce(_COMBINATIONS[operation], nodes))
        scope.spelling.setdefault(("NSET", name.upper()), name)

    def _surface(self, scope: _Scope, name: str) -> _Surface | None:
        instance, _, rest = name.upper().partition(".")
        if name.upper() not in scope.surfaces and instance in self.instances:
            return self.instances[instance].surfaces.get(rest)
        return scope.surfaces.get(name.upper()) or self._owner(scope, "ELSET").surfaces.get(name.upper())

    def _add_surfaces(self, scope: _Scope) -> None:
        for surface in scope.surfaces.values():
            names = self._names(scope, surface.name)
            if surface.outer_only:
                self.raw.outer_only.update(names)
            for side, members in rows_by_value(surface.faces % _SIDES):
                for block, rows in self._by_block(surface.faces[members] // _SIDES):
                    facets = Block(block.shape, block.nodes[rows]) if side == _WHOLE else block.facets(side, rows)
                    self.raw.blocks.append(facets)
                    for name in names:
                        facets.add_group(name)


def _ends(points: Array, nodes: Array) -> Array:
    """The ends of three-node lines. Abaqus puts the middle node second, and converters often leave it last."""
    first, second, third = points[nodes].transpose(1, 0, 2)
    middle_second = np.linalg.norm(third - first, axis=1) > np.linalg.norm(second - first, axis=1)
    return np.where(middle_second[:, None], nodes[:, ::2], nodes[:, :2])
