"""Writing a part, or the solid of a density, in the format that the file's name asks for."""

import math
import os
import uuid
from collections.abc import Callable
from numbers import Real
from pathlib import Path

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeopt.core.errors import ProblemError, on_root, together
from pdeopt.fem.part import Part
from pdeopt.io.export import level_set, triangles
from pdeopt.io.export.drawings import as_dxf, as_svg
from pdeopt.io.export.msh import as_msh
from pdeopt.io.export.stl import as_stl
from pdeopt.io.export.triangles import Triangles
from pdeopt.io.mesh.whole import whole
from pdeopt.io.whole_file import replacing

type Body = Part | Mesh | fem.Function

_DRAWINGS = {".svg": as_svg, ".dxf": as_dxf}
_THICKNESS = 0.1  # of the smaller side of the rectangle around a plane part


def write_mesh(path: str | os.PathLike[str], part: Body) -> None:
    """Write a mesh with its groups, or its surface or its outline. Collective.

    The file is replaced whole or not at all.

    Args:
        path: The file. Its suffix gives the format: .msh for the mesh and its groups, as
            `read_mesh` reads them; .stl for its surface, as from `write_stl`; .svg or .dxf for the
            outline of a plane part.
        part: What `read_mesh` or `make_part` gave, or a DOLFINx mesh. For a surface or an outline
            it may be a density, which stands for the region where it reaches one half.

    Raises:
        ProblemError: The format cannot hold this part, or the file cannot be written.
    """
    mesh = _mesh_of(part, "part")
    file = together(mesh.comm, lambda: _as_path(path))
    suffix, possible = file.suffix.lower(), suffixes(part)
    if suffix not in possible:
        advice = f"Its name must end in {' or '.join(possible)}." if possible else ""
        if suffix == ".msh":
            advice += " To make a mesh of a density's solid, use topology.fit."
        raise ProblemError(f"{_described(part)} cannot be written as {file.name!r}. {advice}")
    if suffix == ".stl":
        write_stl(file, part)
    elif suffix == ".msh":
        gathered = whole(part if isinstance(part, Part) else mesh)
        _save(mesh, file, lambda: as_msh(gathered) if gathered else "")
    else:
        region = _triangles(part, 0.5)
        _save(mesh, file, lambda: _DRAWINGS[suffix](triangles.outline(region)))


def write_stl(
    path: str | os.PathLike[str],
    density: Body,
    *,
    level: float = 0.5,
    thickness: float | None = None,
) -> None:
    """Write the surface of a body as a closed binary STL, facing outward. Collective.

    The file is replaced whole or not at all.

    Args:
        path: The file.
        density: A scalar Function, which stands for the region {density ≥ level}. It is taken at
            the vertices of the mesh, as the mean over the cells that meet there. Or else a part
            or a mesh, all of which is the body.
        level: The density on the body's surface.
        thickness: A plane body becomes a plate from z = 0 to this height. By default it is a tenth
            of the smaller side of the rectangle around the body.

    Raises:
        ProblemError: The mesh is a line or a shell, the density is not finite or nowhere reaches
            the level, or the file cannot be written.
    """
    mesh = _mesh_of(density, "density")
    file = together(mesh.comm, lambda: _as_path(path))
    together(mesh.comm, lambda: _check(density, level, thickness))
    found = _triangles(density, level)

    def surface() -> Triangles:
        if mesh.topology.dim == 3:
            return found
        width = np.ptp(found[..., :2], axis=(0, 1)).min()
        return triangles.extruded(found, float(thickness or _THICKNESS * width))

    _save(mesh, file, lambda: as_stl(surface()))


def suffixes(body: Body) -> list[str]:
    """The formats that can hold a body."""
    mesh = _mesh_of(body, "part")
    by_dimensions = {(2, 2): [".stl", *_DRAWINGS], (3, 3): [".stl"]}
    shapes = by_dimensions.get((mesh.topology.dim, mesh.geometry.dim), [])
    return shapes if isinstance(body, fem.Function) else [".msh", *shapes]


def _mesh_of(body: object, argument: str) -> Mesh:
    if isinstance(body, fem.Function):
        return body.function_space.mesh
    if isinstance(body, Part | Mesh):
        return body.mesh if isinstance(body, Part) else body
    raise ProblemError(
        f"`{argument}` must be a part, a mesh or a fem.Function, not a {type(body).__name__}."
    )


def _described(body: Body) -> str:
    mesh, noun = (
        _mesh_of(body, "part"),
        "density on" if isinstance(body, fem.Function) else "mesh of",
    )
    return f"A {noun} {mesh.topology.cell_type.name} cells in {mesh.geometry.dim}D"


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ProblemError(f"`path` must be the path of a file, not {path!r}.")
    return Path(path).expanduser()


def _check(body: Body, level: object, thickness: object) -> None:
    if ".stl" not in suffixes(body):
        raise ProblemError(
            f"{_described(body)} encloses no volume. STL needs a 3D or a plane mesh."
        )
    if not (isinstance(level, Real) and math.isfinite(level)):
        raise ProblemError(f"`level` must be a finite number, not {level!r}.")
    if thickness is None:
        return
    if not (isinstance(thickness, Real) and 0 < float(thickness) < math.inf):
        raise ProblemError(f"`thickness` must be a positive number, not {thickness!r}.")
    if _mesh_of(body, "density").topology.dim == 3:
        raise ProblemError("`thickness` is for a plane mesh, and this one is 3D. Leave it out.")


def _triangles(body: Body, level: float) -> Triangles:
    """On rank 0, the surface of a 3D body or the region of a plane one."""
    if isinstance(body, fem.Function):
        return level_set.solid(body, level)
    mesh = _mesh_of(body, "part")
    gathered = whole(mesh)
    return together(mesh.comm, lambda: triangles.of_mesh(gathered) if gathered else np.empty(0))


def _save(mesh: Mesh, path: Path, contents: Callable[[], str | bytes]) -> None:
    """Rank 0 alone asks for the contents."""

    def save() -> None:
        data = contents()
        try:
            if path.exists() and not path.is_file():
                raise ProblemError(f"{path} cannot be written: it is a folder or a device.")
            path.parent.mkdir(parents=True, exist_ok=True)
            # The folder may be the user's, where any fixed name could be taken.
            with replacing(path, f".writing-{uuid.uuid4().hex}") as draft:
                draft.write_bytes(data.encode(errors="replace") if isinstance(data, str) else data)
        except OSError as error:
            raise ProblemError(f"{path} cannot be written: {error}.") from None

    on_root(mesh.comm, save)
