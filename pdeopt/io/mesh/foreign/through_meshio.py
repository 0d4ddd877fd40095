"""Calling meshio, so that what it prints or raises reaches the user as a warning or an error."""

import io
import re
import tempfile
import warnings
from contextlib import redirect_stderr
from pathlib import Path
from typing import Any

import numpy as np

from pdeopt.core.errors import ProblemError
from pdeopt.io.mesh.data import KINDS, Indices, Kind, unsupported

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "vtk_lagrange_curve": "interval",
    "triangle": "triangle",
    "vtk_lagrange_triangle": "triangle",
    "quad": "quadrilateral",
    "vtk_lagrange_quadrilateral": "quadrilateral",
    "tetra": "tetrahedron",
    "vtk_lagrange_tetrahedron": "tetrahedron",
    "hexahedron": "hexahedron",
    "vtk_lagrange_hexahedron": "hexahedron",
}


def decoded(
    module: str, suffix: str, data: bytes
) -> tuple[Any, list[tuple[Kind, Indices]], list[str]]:
    """The mesh that one of meshio's modules reads, its elements as runs, and what meshio said.

    Raises:
        ProblemError: meshio is missing or fails, or the elements are none that DOLFINx can use.
    """
    try:
        import meshio
    except ImportError:
        raise ProblemError(
            f"a {suffix} file needs meshio. Install it, or pdeopt's extra `meshio`."
        ) from None
    # meshio takes only a file, and goes by its suffix. Its own `read` exits if that is damaged.
    with tempfile.TemporaryDirectory(prefix="pdeopt-") as folder:
        (copy := Path(folder, f"mesh{suffix}")).write_bytes(data)
        try:
            with redirect_stderr(io.StringIO()) as said, warnings.catch_warnings(action="ignore"):
                mesh = getattr(meshio, module).read(str(copy))
        except Exception as error:
            cause = str(error)[:120] or type(error).__name__
            raise ProblemError(f"it is damaged or cut short, as meshio finds ({cause}).") from None
    if np.ndim(mesh.points) != 2:
        raise ProblemError("its nodes are missing. Save it again.")
    remarks = [" ".join(text.split()) for text in said.getvalue().split("Warning:")[1:]]
    runs = [(_kind(block), np.asarray(block.data, np.int64)) for block in mesh.cells]
    return mesh, runs, [f"meshio finds this: {remark}" for remark in dict.fromkeys(remarks)]


def _kind(block: Any) -> Kind:
    shape = _SHAPES.get(re.sub(r"\d+$", "", block.type.lower()))
    if not shape or (shape, block.data.shape[1]) not in KINDS:
        wedge = re.search("wedge|pyramid", block.type.lower())
        raise unsupported("prisms or pyramids" if wedge else f"elements of type {block.type!r}")
    return KINDS[shape, block.data.shape[1]]
