"""SU2's meshes, with their markers."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from pdeopt.core.errors import ProblemError
from pdeopt.io.mesh.data import KINDS, Contents, Indices, Kind, unsupported
from pdeopt.io.mesh.foreign.deck import damaged, lines_of, parsing
from pdeopt.io.mesh.foreign.sets import Sets

_CODES = {
    3: KINDS["interval", 2],
    5: KINDS["triangle", 3],
    9: KINDS["quadrilateral", 4],
    10: KINDS["tetrahedron", 4],
    12: KINDS["hexahedron", 8],
    # The codes are VTK's, and Gmsh writes those of second order too.
    21: KINDS["interval", 3],
    22: KINDS["triangle", 6],
    23: KINDS["quadrilateral", 8],
    24: KINDS["tetrahedron", 10],
    25: KINDS["hexahedron", 20],
    28: KINDS["quadrilateral", 9],
    29: KINDS["hexahedron", 27],
}


def read(path: Path) -> Contents:
    """Read a mesh of one zone.

    Raises:
        ProblemError: The file is damaged, or has several zones.
    """
    lines = filter(None, (line.partition("%")[0].strip() for line in lines_of(path)))
    sets, markers, x = Sets(), [], np.empty((0, 3))
    given: dict[str, str] = {}
    for line in lines:
        key, equals, value = (text.strip() for text in line.partition("="))
        key = key.upper()
        if key.startswith("FFD_") or key == "NPERIODIC":  # The mesh comes before these.
            break
        if key in given and not key.startswith("MARKER"):
            raise ProblemError(f"it has several zones, or {key} twice. Save one zone to a file.")
        if given and not equals:
            raise damaged("it", f"the line {line!r} is more than {list(given)[-1]} counts")
        given |= {key: value} if equals else {}
        with parsing(f"its section {line!r}"):
            if key == "NPOIN":
                dim = int(given["NDIME"])
                rows = [[row[axis] for axis in range(dim)] for row in _rows(lines, value)]
                x = np.array(rows, np.float64).reshape(-1, dim)
            elif key == "NELEM":
                for kind, nodes in _elements(_rows(lines, value)):
                    sets.add_elements(kind, nodes)
            elif key == "MARKER_ELEMS":
                markers.append(name := given["MARKER_TAG"].strip("\"'"))
                sets.numbers |= {name: int(name)} if re.fullmatch("[0-9]{1,9}", name) else {}
                sets.add_members(name, _elements(_rows(lines, value)))
    if (claimed := given.get("NMARK", "0")) != str(len(markers)):
        raise damaged("it", f"it has {len(markers)} of {claimed} markers")
    return sets.contents(np.arange(len(x)), x)


def _rows(lines: Iterator[str], count: str) -> list[list[str]]:
    claimed = int(count.split()[0])
    rows = [line.split() for line in islice(lines, claimed)]
    if len(rows) < claimed:
        raise ValueError(f"it has {len(rows)} lines")
    return rows


def _elements(rows: list[list[str]]) -> list[tuple[Kind, Indices]]:
    found = defaultdict(list)
    for code, *nodes in rows:
        if not (kind := _CODES.get(int(code))):
            raise unsupported("prisms or pyramids" if code in ("13", "14") else f"SU2 type {code}")
        if len(nodes) < kind.size:
            raise ValueError(f"a {kind.shape} has {len(nodes)} nodes")
        found[kind].append(nodes[: kind.size])
    return [(kind, np.array(nodes, np.int64)) for kind, nodes in found.items()]
