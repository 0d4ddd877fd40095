"""The input files of Abaqus and CalculiX: their parts, instances, sets and surfaces."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from pdeopt.core.errors import ProblemError
from pdeopt.io.mesh.data import Contents, Indices, Kind, Points
from pdeopt.io.mesh.foreign import abaqus_elements
from pdeopt.io.mesh.foreign.deck import beside, damaged, lines_of, parsing
from pdeopt.io.mesh.foreign.sets import Sets

_INCLUDE = r"\s*\*INCLUDE\s*,\s*INPUT\s*=([^,]+)"
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_STRIDE = 10**10  # between the labels of two instances, each of which counts from 1
_NONE = np.empty(0, np.int64)


@dataclass
class _Card:
    """A keyword line, with its options in upper case, and the fields of its data lines."""

    line: str
    keyword: str
    options: dict[str, str]
    data: list[list[str]] = field(default_factory=list)


@dataclass
class _Scope:
    """An instance of a part, or all that lies outside the parts. Its labels and names are its own.

    Attributes:
        placement: The lines that shift an instance, and then turn it.
        labels: Those of its nodes under "NSET", and of its elements under "ELSET".
        sets: The labels in each set, by that keyword and the name in upper case.
    """

    name: str
    cards: list[_Card]
    placement: list[list[str]] = field(default_factory=list)
    offset: int = 0
    labels: dict[str, Indices] = field(default_factory=lambda: {"NSET": _NONE, "ELSET": _NONE})
    sets: dict[tuple[str, str], Indices] = field(default_factory=dict)


def read(path: Path) -> Contents:
    """Read the mesh of an input file. Its materials, loads and steps are passed over.

    Raises:
        ProblemError: The file is damaged, or makes its mesh by commands.
    """
    return _Model(_scopes(_cards(path))).contents()


def _fields(line: str) -> list[str]:
    if '"' not in line:
        return [text.strip() for text in line.split(",")]
    return [text.replace('"', "").strip() for text in re.findall(r'(?:"[^"]*"|[^,])+', line)]


def _cards(path: Path) -> list[_Card]:
    cards: list[_Card] = []
    for line in map(str.strip, lines_of(path, _INCLUDE)):
        last = cards[-1] if cards else None
        if line.startswith("**"):
            continue
        if last and not last.data and last.line.endswith(",") and "=" in line and line[0] != "*":
            cards[-1] = _card(last.line + line)
        elif line.startswith("*"):
            cards.append(_card(line))
        elif last and any(fields := _fields(line)):
            last.data.append(fields)
    for card in cards:
        if card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options:
            lines = lines_of(beside(path, card.options["INPUT"]))
            card.data += [_fields(line) for line in lines if not line.startswith("**")]
        is_curvilinear = card.keyword == "NODE" and card.options.get("SYSTEM", "R").upper() != "R"
        if is_curvilinear or (card.keyword in _GENERATORS and (card.data or card.options)):
            raise ProblemError(
                f"it makes or moves its mesh by a command, {card.line!r}. Import it into "
                "Abaqus/CAE and write it again, which lists every node and element."
            )
    return cards


def _card(line: str) -> _Card:
    keyword, *options = _fields(line[1:]) or [""]
    pairs = (option.partition("=") for option in options)
    given = {"".join(key.split()).upper(): value.strip() for key, _, value in pairs}
    return _Card(line, "".join(keyword.split()).upper(), given)


def _scopes(cards: list[_Card]) -> list[_Scope]:
    """The instances, and last the assembly. Without instances, each part stands for one."""
    outside = current = _Scope("", [])
    parts: dict[str, _Scope] = {}
    instances: list[_Scope] = []
    for card in cards:
        name, part = card.options.get("NAME", ""), card.options.get("PART", "")
        if card.keyword == "PART":
            current = parts[name.upper()] = _Scope(name, [])
        elif card.keyword == "INSTANCE":
            if part.upper() not in parts:
                raise ProblemError(f"its instance {name!r} is of no part in the file.")
            instances.append(current := _Scope(name, [*parts[part.upper()].cards], card.data))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.cards.append(card)
    if current is not outside:
        raise damaged("it", f"{current.name!r} has no *End line")
    scopes = [*(instances or parts.values()), outside]
    for number, scope in enumerate(scopes):
        scope.offset = number * _STRIDE
    return scopes


def _placed(x: Points, placement: list[list[str]]) -> Points:
    shift, *turns = [[float(text or 0) for text in fields] for fields in placement] or [[]]
    x = x + np.array([*shift, 0, 0, 0][:3])
    for turn in turns:
        origin, end = np.reshape(turn[:6], (2, 3))
        if not (length := np.linalg.norm(end - origin)):
            raise ValueError("its axis has no length")
        rotation = Rotation.from_rotvec(turn[6] * (end - origin) / length, degrees=True)
        x = origin + rotation.apply(x - origin)
    return x


class _Model:
    """The nodes, elements and sets of all scopes, under labels that tell the scopes apart."""

    def __init__(self, scopes: list[_Scope]) -> None:
        self._scopes = {scope.name.upper(): scope for scope in scopes}
        self._x = [np.empty((0, 3))]
        self._elements: dict[Kind, list[tuple[Indices, Indices]]] = defaultdict(list)
        self._faces: dict[tuple[str, str], list[tuple[Kind, Indices]]] = defaultdict(list)
        self._spellings: dict[tuple[str, str], str] = {}  # By scope and name, in upper case.
        self._hidden: set[tuple[str, str]] = set()
        self._left_out: list[str] = []
        self._shells: set[Kind] = set()
        # A set may come before its members.
        readers = {"NODE": self._add_nodes, "ELEMENT": self._add_elements}
        readers |= {"NSET": self._add_set, "ELSET": self._add_set, "SURFACE": self._add_surface}
        for keywords in (("NODE", "ELEMENT"), ("ELSET",), ("NSET",), ("SURFACE",)):
            for scope, card in ((s, c) for s in scopes for c in s.cards if c.keyword in keywords):
                with parsing(f"its {card.line!r}"):
                    readers[card.keyword](scope, card)

    def contents(self) -> Contents:
        """A set in a part goes by its own name, unless another scope has that name too."""
        sets, uses = Sets(), Counter(name for _, name in self._spellings)
        for kind, blocks in self._elements.items():
            sets.add_elements(kind, np.concatenate([nodes for _, nodes in blocks]))
        for (place, key), name in self._spellings.items():
            if (place, key) in self._hidden:
                continue
            scope = self._scopes[place]
            shown = f"{scope.name}.{name}" if place and uses[key] > 1 else name
            sets.add_members(shown, self._labelled(scope.sets.get(("ELSET", key), _NONE)))
            sets.add_members(shown, self._faces[place, key])
            if ("NSET", key) in scope.sets:
                sets.add_nodes(shown, scope.sets["NSET", key])
        sets.leave_out("elements and surfaces", self._left_out)
        labels = np.concatenate([scope.labels["NSET"] for scope in self._scopes.values()])
        return sets.contents(labels, np.concatenate(self._x))

    def _add_nodes(self, scope: _Scope, card: _Card) -> None:
        if short := [fields for fields in card.data if len(fields) < 2]:
            raise ValueError(f"the line {short[0][0]!r} has no commas")
        labels = np.array([fields[0] for fields in card.data], np.int64)
        texts = (text or "0" for fields in card.data for text in [*fields, "", ""][1:4])
        x = np.array([float(text.upper().replace("D", "E")) for text in texts]).reshape(-1, 3)
        with parsing(f"the placement of {scope.name!r}"):
            self._x.append(_placed(x, scope.placement))
        self._declare(scope, card, "NSET", labels + scope.offset)

    def _add_elements(self, scope: _Scope, card: _Card) -> None:
        name = card.options["TYPE"].upper()
        if kind := abaqus_elements.kind_of(name):
            self._shells |= {kind} if abaqus_elements.is_shell(name) else set()
            labels, nodes = abaqus_elements.rows_of(kind, card.data)
            self._elements[kind].append((labels + scope.offset, nodes + scope.offset))
            self._declare(scope, card, "ELSET", labels + scope.offset)
        else:
            self._left_out.append(f"the type {name}")
            self._declare(scope, card, "ELSET", _NONE)

    def _declare(self, scope: _Scope, card: _Card, noun: str, labels: Indices) -> None:
        scope.labels[noun] = np.concatenate([scope.labels[noun], labels])
        if name := card.options.get(noun):
            self._extend(scope, noun, name, labels)

    def _extend(self, scope: _Scope, noun: str, name: str, labels: Indices) -> None:
        self._spellings.setdefault((scope.name.upper(), key := name.upper()), name)
        scope.sets[noun, key] = np.concatenate([scope.sets.get((noun, key), _NONE), labels])

    def _add_set(self, scope: _Scope, card: _Card) -> None:
        noun, instance = card.keyword, card.options.get("INSTANCE")
        if card.options[noun] == "gmsh:bounding_entities":  # meshio's list of shapes, not elements
            return
        source = self._scopes[instance.upper()] if instance else scope
        if "GENERATE" in card.options:
            known = source.labels[noun]
            found = [known[_in_range(known - source.offset, fields)] for fields in card.data]
        elif noun == "NSET" and "ELSET" in card.options:
            elements = self._resolved(source, "ELSET", [card.options["ELSET"]])
            found = [nodes.ravel() for _, nodes in self._labelled(elements)]
        else:
            found = [self._resolved(source, noun, [t for fields in card.data for t in fields if t])]
        self._extend(scope, noun, card.options[noun], np.concatenate([_NONE, *found]))
        # Abaqus/CAE makes such a set for each face of a surface.
        if "INTERNAL" in card.options and re.fullmatch(
            r"_.*_(S\d|E\d|SPOS|SNEG)", card.options[noun]
        ):
            self._hidden.add((scope.name.upper(), card.options[noun].upper()))

    def _add_surface(self, scope: _Scope, card: _Card) -> None:
        name, kind = card.options["NAME"], card.options.get("TYPE", "ELEMENT").upper()
        if kind not in ("NODE", "ELEMENT") or {"COMBINE", "CROP"} & card.options.keys():
            self._left_out.append(f"the surface {name!r}")
        elif kind == "NODE":
            nodes = self._resolved(scope, "NSET", [fields[0] for fields in card.data])
            self._extend(scope, "NSET", name, nodes)
        else:
            self._spellings.setdefault(key := (scope.name.upper(), name.upper()), name)
            by_face = defaultdict(list)
            for elements, face, *_ in ([*fields, ""] for fields in card.data):
                by_face[face.upper()].append(elements)
            for face, references in by_face.items():
                for each, nodes in self._labelled(self._resolved(scope, "ELSET", references)):
                    others = np.concatenate([nodes for _, nodes in self._elements[each]])
                    label = face or ("SPOS" if each in self._shells else "")
                    self._faces[key].append(abaqus_elements.faces(each, nodes, label, others))

    def _resolved(self, scope: _Scope, noun: str, references: list[str]) -> Indices:
        """The labels that numbers and sets stand for, either of which may follow an instance."""
        found = [np.array([text for text in references if text.isdigit()], np.int64) + scope.offset]
        for text in (text for text in references if not text.isdigit()):
            instance, _, rest = text.upper().partition(".")
            if (noun, text.upper()) in scope.sets:
                found.append(scope.sets[noun, text.upper()])
            elif rest and instance in self._scopes:
                found.append(self._resolved(self._scopes[instance], noun, [rest]))
            else:
                raise ValueError(f"there is no set {text!r}")
        return np.concatenate(found)

    def _labelled(self, wanted: Indices) -> Iterator[tuple[Kind, Indices]]:
        for kind, blocks in self._elements.items():
            found = np.concatenate([nodes[np.isin(labels, wanted)] for labels, nodes in blocks])
            if len(found):
                yield kind, found


def _in_range(labels: Indices, fields: list[str]) -> Indices:
    """Which labels lie from a first to a last, in steps. The range itself may be vast."""
    first, last, step, *_ = (*(int(text) for text in fields if text), 1)
    return np.flatnonzero(
        (first <= labels) & (labels <= last) & ((labels - first) % (step or 1) == 0)
    )
