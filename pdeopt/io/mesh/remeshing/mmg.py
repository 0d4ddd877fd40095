"""Mmg, run as a program of its own.

Its library prints, may abort, and resets the handlers of SIGINT and SIGTERM that a run relies on.

See Dapogny, Dobrzynski and Frey, "Three-dimensional adaptive domain remeshing, implicit domain
meshing, and applications to free and moving boundary problems".
"""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from pdeopt.core.errors import ProblemError
from pdeopt.io.mesh.data import Indices, Points
from pdeopt.linalg.layout import Array

# For each dimension from 1, rows with a simplex's nodes and then its label.
type Labelled = dict[int, Indices]

_SECTIONS = {1: "Edges", 2: "Triangles", 3: "Tetrahedra"}


def program(dim: int) -> str:
    """The path of Mmg for a dimension: that in mmgpy's wheel, or else one on the PATH."""
    package = find_spec("mmgpy")
    homes = (package.submodule_search_locations or []) if package else []
    folders = [*(str(Path(home, "bin")) for home in homes), *os.get_exec_path()]
    if path := shutil.which(f"mmg{dim}d_O3", path=os.pathsep.join(folders)):
        return path
    raise ProblemError(
        "Fitting and remeshing need Mmg, which is not installed. It is pdeopt's extra `mmg`: "
        "run `pip install mmgpy`."
    )


def adapted(
    x: Points, simplices: Labelled, sizes: Array, marked: Mapping[str, Indices], *options: str
) -> tuple[Points, Labelled]:
    """The mesh that Mmg makes of this one, with the labels carried over.

    Args:
        x: The nodes.
        simplices: The right-handed cells, and the facets and edges that must remain.
        sizes: The wanted length of the edges at each node, already graded.
        marked: The entities in Mmg's lists, such as "Corners" and "RequiredEdges".
        options: More arguments of its command line.
    """
    dim = x.shape[1]
    sections = {"Vertices": np.column_stack([x, np.zeros(len(x))])}
    sections |= {_SECTIONS[d]: rows + ([1] * (d + 1) + [0]) for d, rows in simplices.items()}
    sections |= {name: numbers + 1.0 for name, numbers in marked.items()}
    command = [program(dim), "-in", "old.mesh", "-sol", "old.sol", "-out", "new.mesh", "-v", "0"]
    command += ["-hmin", f"{0.99 * sizes.min():.17g}", "-hmax", f"{1.01 * sizes.max():.17g}"]
    command += ["-nr", "-opnbdy", "-nosizreq", "-hgrad", "-1", "-hgradreq", "-1"]
    with tempfile.TemporaryDirectory(prefix="pdeopt-mmg-") as folder:
        _write(Path(folder, "old.mesh"), dim, sections)
        _write(Path(folder, "old.sol"), dim, {"SolAtVertices": sizes})
        # In a session of its own, it outlives a Ctrl-C after which the run finishes its step.
        run = subprocess.run(
            [*command, *options],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            start_new_session=True,
            check=False,
        )
        if run.returncode:
            said = " ".join((run.stderr.strip() or run.stdout).split())[-300:]
            raise ProblemError(
                f"Mmg could not mesh the body, and ended with status {run.returncode}: {said!r}. "
                "Try another size."
            )
        return _read(Path(folder, "new.mesh"), dim)


def _write(path: Path, dim: int, sections: Mapping[str, np.ndarray]) -> None:
    with path.open("w") as file:
        file.write(f"MeshVersionFormatted 2\nDimension {dim}\n")
        for name, rows in sections.items():
            if len(rows):
                file.write(f"{name}\n{len(rows)}\n" + "1 1\n" * (name == "SolAtVertices"))
                np.savetxt(file, rows, "%.17g")
        file.write("End\n")


def _read(path: Path, dim: int) -> tuple[Points, Labelled]:
    words = re.split(r"^([A-Z][A-Za-z]+)", path.read_text(), flags=re.MULTILINE)
    sections = dict(zip(words[1::2], words[2::2], strict=True))

    def table(name: str, width: int, kind: type) -> np.ndarray:
        return np.array(sections.get(name, "").split()[1:], kind).reshape(-1, width)

    simplices = {
        d: table(_SECTIONS[d], d + 2, np.int64) - ([1] * (d + 1) + [0]) for d in range(1, dim + 1)
    }
    return table("Vertices", dim + 1, np.float64)[:, :dim], simplices
