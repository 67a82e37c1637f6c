"""The commands and blocks of ANSYS's APDL that list nodes, elements and components."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from fechaos.mesh.raw import damaged, unsupported
from fechaos.support.errors import MeshError

Runs = list[list[int]]  # the first and last label of each run of consecutive labels

# Commands that make, move or remove nodes and elements, by their first four letters as in ANSYS.
_UNREAD = {
    name[:4]: name
    for name in (
        "NGEN", "EGEN", "ENGEN", "FILL", "NSYM", "ESYM", "ENSYM", "NSCALE", "NMODIF", "EDELE", "TRANSFER", "LMESH",
        "AMESH", "VMESH", "VSWEEP", "CDREAD", "NREAD", "EREAD",
    )
}  # fmt: skip
_EVERY_LABEL = [[1, 2**62]]


@dataclass
class Deck:
    nodes: list[list[float]] = field(default_factory=list)  # label, x, y, z
    # Label, material and nodes of the elements, by the deck's type number.
    elements: dict[int, list[list[int]]] = field(default_factory=lambda: defaultdict(list))
    types: dict[int, int] = field(default_factory=dict)  # ANSYS's number for each of the deck's
    shapes: dict[int, int] = field(default_factory=dict)  # KEYOPT(1) of each type
    components: list[tuple[str, str, Runs]] = field(default_factory=list)  # name, "NODE" or "ELEM", members
    solid_types: set[int] = field(default_factory=set)  # those met in an EBLOCK of the SOLID form
    unread: set[str] = field(default_factory=set)  # commands that may have changed the mesh
    lost_components: list[str] = field(default_factory=list)
    lost_types: set[int] = field(default_factory=set)  # those with elements whose nodes could not be told


class Interpreter:
    """Runs through the lines of a file, and keeps what they say of the mesh in `deck`."""

    def __init__(self, text: str) -> None:
        self.deck = Deck()
        self._lines = [line for line in reversed(text.split("\n")) if line.strip()[:1] not in ("", "!")]
        self._parameters: dict[str, str] = {}
        self._type = self._material = 1
        self._last_element = self._last_node = 0
        self._open_element: list[int] = []  # the one that further nodes belong to
        self._open_type = 0
        self._is_cartesian = True
        self._selected: dict[str, Runs | None] = {"NODE": _EVERY_LABEL, "ELEM": _EVERY_LABEL}  # None if unknown
        while self._lines:
            for statement in self._statements():
                self._run(statement)

    def _statements(self) -> list[str]:
        line = self._lines.pop().partition("!")[0]
        return [] if line.lstrip().upper().startswith(("/COM", "/TITLE", "C***")) else line.split("$")

    def _run(self, statement: str) -> None:
        command, *given = (word.strip() for word in re.sub(r"^\s*(\w+)\s*=", r"*SET,\1,", statement).split(","))
        command, given = command.upper(), given + [""] * 10
        labels = [word.upper() for word in given]  # A parameter may be called as a label is, such as SOLID.
        words = [self._parameters.get(label, label) for label in labels]
        if command in ("*SET", "*GET", "*DO"):
            self._parameters[given[0].upper()] = words[1] if command == "*SET" else "?"
        elif command in ("N", "E", "EN", "EMORE"):
            self._read_listed(command, words)
        elif command.endswith("BLOCK"):
            self._read_block(command, given[0], labels)
        elif command in ("NSEL", "ESEL", "ALLS", "ALLSEL", "CMSEL", "CM") or command[:3] in ("NSL", "ESL"):
            self._read_selection(command, given[0], labels[:3] + words[3:])
        elif command[:4] in _UNREAD and _UNREAD[command[:4]].startswith(command):
            self.deck.unread.add(_UNREAD[command[:4]])
        else:
            self._read_setting(command, words)

    def _read_setting(self, command: str, words: list[str]) -> None:
        number = _whole(words[0])
        if command == "ET" and (kind := re.sub(r"\D", "", words[1])):
            number = number if words[0] else max(self.deck.types, default=0) + 1
            if number > 0:
                self.deck.types[number], self.deck.shapes[number] = int(kind), _whole(words[2])
        elif command.startswith("KEYO") and words[1] == "1":
            self.deck.shapes[number] = _whole(words[2])
        elif command == "TYPE":
            self._type = number or 1
        elif command == "MAT":
            self._material = number or 1
        elif command == "CSYS":
            self._is_cartesian = words[0] in ("", "0")
        elif command in ("LOCAL", "CLOCAL", "CS", "CSKP", "CSWPLA"):  # Each makes its system the active one.
            self._is_cartesian = False
        elif command.startswith("MPCH") or (command.startswith("EMOD") and words[1] == "MAT"):
            self.deck.unread.add(command)

    def _read_listed(self, command: str, words: list[str]) -> None:
        """A node or an element on a line of its own, as people write it or as CDWRITE does after a release mark."""
        is_archived = bool(re.fullmatch(r"R\d\.\d|UNBL", words[0]))
        if command == "N" and not is_archived:
            self._add_node(words[0], words[1:4], self._is_cartesian)
        elif command == "N" and words[1] == "LOC" and _whole(words[2]) > 0:
            self._add_node(words[2], words[5:8], is_cartesian=True)
        elif is_archived and words[1] == "ATTR" and _whole(words[2]) > 0:
            self._add_element(_whole(words[4]), _whole(words[7 if words[0] == "R5.0" else 8]), _whole(words[3]))
        elif is_archived and words[1] == "NODE":
            self._add_corners(words[2:10])
        elif command == "EMORE":
            self._add_corners(words[:8])
        elif command != "N" and not is_archived:
            label, *nodes = words if command == "EN" else ["", *words]
            self._add_element(self._type, _whole(label), self._material)
            self._add_corners(nodes[:8])

    def _add_node(self, label: str, point: list[str], is_cartesian: bool) -> None:
        try:
            row = [int(label or self._last_node + 1), *(float(word.replace("D", "E") or 0) for word in point)]
        except ValueError:
            is_cartesian = False
        if is_cartesian:
            self.deck.nodes.append(row)
            self._last_node = max(self._last_node, int(row[0]))
        else:
            self.deck.unread.add("N with an expression or in a local system")

    def _add_element(self, kind: int, label: int, material: int) -> None:
        label = label if label > 0 else self._last_element + 1
        self._last_element = max(self._last_element, label)
        self._open_element, self._open_type = [label, material], kind
        self.deck.elements[kind].append(self._open_element)

    def _add_corners(self, words: list[str]) -> None:
        if not self._open_element:
            raise damaged("it continues an element that it has not begun")
        nodes = [_whole(word) for word in words]
        if min(nodes) < 0:
            self.deck.lost_types.add(self._open_type)
        self._open_element += nodes[: max((place + 1 for place, word in enumerate(words) if word), default=0)]

    def _read_selection(self, command: str, name: str, words: list[str]) -> None:
        """Only selections by label are followed."""
        if command == "CM":
            runs = self._selected.get(words[1][:4], [])
            if runs:
                self.deck.components.append((name, words[1][:4], self._so_far(words[1][:4], runs)))
            elif runs is None and not name.startswith("_"):  # ANSYS's own scratch components start so.
                self.deck.lost_components.append(name)
        elif command.startswith("ALLS") or (command == "CMSEL" and words[0] != "ALL"):
            self._selected = dict.fromkeys(self._selected, None if command == "CMSEL" else _EVERY_LABEL)
        elif command != "CMSEL":
            entity = "NODE" if command[0] == "N" else "ELEM"
            self._selected[entity] = _selection(self._selected[entity], entity, words) if "SEL" in command else None

    def _so_far(self, entity: str, runs: Runs) -> Runs:
        highest = self._last_node if entity == "NODE" else self._last_element
        return [[first, min(last, highest)] for first, last in runs]

    def _read_block(self, command: str, name: str, words: list[str]) -> None:
        if command == "ETBLOCK":
            for row in self._rows(self._columns()):
                self._read_setting("ET", [word.strip() for word in [*row, ""]])
        elif command == "NBLOCK":
            columns = self._columns()
            first = sum(letter == "i" for _, letter in columns)
            for row in self._rows(columns):
                self.deck.nodes.append(
                    [int(row[0]), *(float(word.strip() or 0) for word in [*row[first:], "", "", ""][:3])]
                )
            self._last_node = int(max((row[0] for row in self.deck.nodes), default=0))
        elif command == "EBLOCK" and words[1] == "COMPACT":
            raise unsupported("a COMPACT block of elements")
        elif command == "EBLOCK":
            self._read_elements(self._rows(self._columns()), is_solid=words[1] == "SOLID")
        elif command == "CMBLOCK":
            self.deck.components.append((name, words[1][:4], self._component(int(words[2]))))

    def _columns(self) -> list[tuple[slice, str]]:
        """The place and the letter of each field of the Fortran format on the next line, such as (3i9,6e21.13e3)."""
        if not self._lines:
            raise damaged("it ends inside a block")
        columns, start, layout = [], 0, self._lines.pop()
        for count, letter, width in re.findall(r"[(,]\s*(\d*)([iefga])(\d+)", layout.lower()):
            for _ in range(min(int(count or 1), 100)):
                columns.append((slice(start, start + int(width)), letter))
                start += int(width)
        if not columns:
            raise MeshError(
                f"a block has the format {layout.strip()[:40]!r}, which cannot be read. Write it with CDWRITE."
            )
        return columns

    def _rows(self, columns: list[tuple[slice, str]]) -> Iterator[list[str]]:
        """The fields of each line of a block, up to the -1 or the command that closes it."""
        while self._lines:
            if re.match(r"\s*(-1\s*(!|$)|[A-Za-z/*])", self._lines[-1]):
                return
            line = self._lines.pop().rstrip()
            yield [line[place] for place, _ in columns if place.start < len(line)]
        raise damaged("it ends inside a block")

    def _read_elements(self, rows: Iterator[list[str]], is_solid: bool) -> None:
        for row in rows:
            if is_solid:
                material, kind, _, _, _, _, _, _, count, _, label, *nodes = map(int, row)
                while len(nodes) < count:
                    nodes += map(int, next(rows))
                self.deck.solid_types.add(kind)
            elif len(row) > 5:  # Shorter lines carry on the nodes of contact elements.
                label, kind, _, material, _, *nodes = (int(word.strip() or 0) for word in row)
            else:
                continue
            self._add_element(kind, label, material)
            self._open_element += nodes

    def _component(self, count: int) -> Runs:
        """A negative entry extends the run before it."""
        rows, runs = self._rows(self._columns()), Runs()
        while count > 0:
            for value in map(int, row := next(rows)):
                if value < 0:
                    runs[-1][1] = -value
                else:
                    runs.append([value, value])
            count -= len(row)
        return runs


def _whole(word: str) -> int:
    """The number, which is 0 if left out, or -1 for an expression."""
    return int(word.partition(".")[0] or 0) if re.fullmatch(r"\d*(\.0*)?", word) else -1


def _selection(before: Runs | None, entity: str, words: list[str]) -> Runs | None:
    """What is selected after NSEL or ESEL, or None if that cannot be told."""
    if words[0] in ("ALL", "NONE"):
        return _EVERY_LABEL if words[0] == "ALL" else []
    first, last, step = map(_whole, words[3:6])
    if words[1] not in ("", entity) or first <= 0 or last < 0 or step not in (0, 1):
        return None
    if words[0] in ("", "S"):
        return [[first, last or first]]
    if words[0] != "A" or before is None:
        return None
    if before is not _EVERY_LABEL:
        before.append([first, last or first])
    return before
