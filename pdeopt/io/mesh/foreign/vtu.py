"""VTK's unstructured grids in XML, with whole numbers in their cell data as tags."""

import re
from pathlib import Path

import numpy as np

from pdeopt.backend.fenicsx.mesh_input import vtk_order
from pdeopt.core.errors import ProblemError
from pdeopt.fem.part import Group
from pdeopt.io.mesh import text as mesh_text
from pdeopt.io.mesh.cell_data import TagSet, chosen, tag_set
from pdeopt.io.mesh.data import Block, Contents
from pdeopt.io.mesh.foreign.through_meshio import decoded

# What VTK, meshio and DOLFINx add for their own use.
_BOOKKEEPING = re.compile(r"vtk.*|gmsh:(geometrical|dim_tags|bounding.*)|Global\w+Ids?")


def read(path: Path) -> Contents:
    """Read a grid of one piece.

    Raises:
        ProblemError: The file is damaged or holds something else, or meshio is missing.
    """
    data = path.read_bytes()
    if b'encoding="raw"' not in data:
        data = re.sub(r"^\s*<\?xml.*?\?>", "", mesh_text.decode(data)).encode()
    if not re.search(rb"""<VTKFile[^>]*\stype=["']UnstructuredGrid""", data):
        raise ProblemError("it is a VTK file, but no unstructured grid. Save it as one .vtu file.")
    if len(re.findall(rb"<Piece\s", data.partition(b"<AppendedData")[0])) > 1:
        raise ProblemError("it is in pieces. In ParaView, apply Clean to Grid and save it again.")
    # meshio refuses the versions after 1.0, which changed nothing in the files that it can read.
    data = re.sub(rb"""(<VTKFile[^>]*?)\sversion=["'][\d.]+["']""", rb"\1", data, count=1)
    mesh, runs, warnings = decoded("vtu", ".vtu", data)

    found: list[TagSet] = []
    for label, arrays in sorted(
        mesh.cell_data.items(), key=lambda item: item[0] != "gmsh:physical"
    ):
        values = np.concatenate(arrays)
        if values.size == len(values) and not _BOOKKEEPING.fullmatch(label):
            is_integer = values.dtype.kind in "iu"
            found += tag_set(label, values.ravel(), runs, is_integer=is_integer)
    warnings += [
        f"the point data {label!r} is left out: only cell data is read as tags."
        for label, values in mesh.point_data.items()
        if values.dtype.kind in "iu" and not _BOOKKEEPING.fullmatch(label)
    ]

    blocks = [Block(kind, [], nodes) for kind, nodes in runs]
    labels: dict[Group, str] = {}
    names: dict[Group, str] = {}
    for tags in chosen(found, warnings):
        if shared := tags.groups & labels.keys():
            warnings.append(
                f"the cell data {tags.label!r} is left out, because {labels[min(shared)]!r} "
                f"has the number {min(shared).tag} too. If it is the one you mean, save it alone."
            )
            continue
        labels |= dict.fromkeys(tags.groups, tags.label)
        names |= _joined_names(tags) or tags.names
        blocks += tags.blocks
    x = mesh.points.astype(np.float64)
    return Contents(np.arange(len(x)), x, blocks, names, vtk_order, tuple(warnings))


def _joined_names(tags: TagSet) -> dict[Group, str]:
    """The names of meshio's sets, which it numbers from 0 and joins with hyphens in the label."""
    names = tags.label.split("-")
    if len(names) == 1 or max((group.tag for group in tags.groups), default=0) != len(names) - 1:
        return {}
    return {group: names[group.tag] for group in tags.groups if group.tag >= 0}
