"""The MED files of Salome and Code_Aster, in HDF5.

Each node and each element is in one family, and a family lists the groups that it is in.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdeopt.core.errors import ProblemError
from pdeopt.io.mesh import text as mesh_text
from pdeopt.io.mesh.cell_data import integers
from pdeopt.io.mesh.data import KINDS, Contents, positions, unsupported
from pdeopt.io.mesh.foreign.deck import damaged, parsing
from pdeopt.io.mesh.foreign.sets import Sets

_TYPES = {
    name: KINDS[shape, size]
    for shape, sizes in {
        "point": {"PO1": 1},
        "interval": {"SE2": 2, "SE3": 3},
        "triangle": {"TR3": 3, "TR6": 6},
        "quadrilateral": {"QU4": 4, "QU8": 8, "QU9": 9},
        "tetrahedron": {"TE4": 4, "T10": 10},
        "hexahedron": {"HE8": 8, "H20": 20, "H27": 27},
    }.items()
    for name, size in sizes.items()
}
_TAG_FIELDS = ("gmsh:physical", "medit:ref", "nastran:ref", "su2:tag")  # where meshio puts tags
_ALL = "MED_NO_PROFILE_INTERNAL"  # A field has a value in every element.
_WEDGES = ("PE6", "P15", "P18", "PY5", "P13")
# But for these middles of faces, each element is VTK's or its mirror image.
_H27 = [*range(20), 24, 22, 21, 23, 20, 25, 26]


def read(path: Path) -> Contents:
    """Read the first mesh of a MED file.

    Raises:
        ProblemError: The file is damaged, or is some other HDF5 file.
    """
    import h5py  # loads a second HDF5 library, which most runs never need

    try:
        # Many cluster file systems refuse locks.
        with h5py.File(path, "r", locking=False) as file, parsing("its mesh"):
            if "ENS_MAA" not in file:
                raise ProblemError(
                    "it is an HDF5 file, but not MED. Give the .xdmf file that describes it, if "
                    "there is one."
                )
            return _first_mesh(file)
    except (OSError, RuntimeError) as error:
        raise damaged("its HDF5 data", error) from None


def _first_mesh(file: Any) -> Contents:
    sets, (name, *others) = Sets(), file["ENS_MAA"]
    sets.leave_out(f"meshes besides {name!r}", map(repr, others))
    mesh = file["ENS_MAA"][name]
    families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{name}", {})
    step = mesh if "NOE" in mesh else mesh[min(mesh)]  # MED 2 has no time steps.

    x = _table(step["NOE/COO"]).astype(np.float64)
    groups = _groups(families.get("ELEME", {}))
    fields = file.get("CHA", {})
    tags = None if groups else next((label for label in _TAG_FIELDS if label in fields), None)
    sets.leave_out("fields", (repr(f) for f in fields if f != tags and not f.startswith("gmsh:")))
    for type_name, elements in step.get("MAI", {}).items():
        if not (kind := _TYPES.get(type_name)):
            raise unsupported("prisms or pyramids" if type_name in _WEDGES else f"MED {type_name}")
        nodes = _table(elements["NOD"]).astype(np.int64)
        nodes = nodes[:, _H27 if kind.size == 27 else range(kind.size)]
        sets.add_elements(kind, nodes)
        stored = fields[f"{tags}/{min(fields[tags])}/MAI.{type_name}/{_ALL}/CO"] if tags else None
        for family, rows in _families(elements.get("FAM", stored)).items():
            # Where no family is in a group, their numbers are all that the file has.
            for key in groups.get(family, []) if groups else [family]:
                sets.add_members(key, [(kind, nodes[rows])])
    groups = _groups(families.get("NOEUD", {}))
    for family, rows in _families(step["NOE"].get("FAM")).items():
        for key in groups.get(family, []):
            sets.add_nodes(key, rows + 1)
    return sets.contents(np.arange(1, len(x) + 1), x)


def _values(dataset: Any) -> NDArray[Any]:
    if dataset.size and not dataset.id.get_storage_size():  # HDF5 would make up zeros.
        raise ValueError(f"{dataset.name} was never written")
    return dataset[()]


def _table(dataset: Any) -> NDArray[Any]:
    """MED stores one column after another."""
    return _values(dataset).reshape(-1, int(dataset.attrs["NBR"])).T


def _families(numbers: Any) -> dict[int, NDArray[np.int64]]:
    """The rows in each family but the 0th, which stands for none."""
    found = {} if numbers is None else positions(integers(_values(numbers), "list of families"))
    return {family: rows for family, rows in found.items() if family}


def _groups(families: Any) -> dict[int, list[str]]:
    """The names for each family that is in a group. Each takes 80 bytes."""

    def names(family: Any) -> list[str]:
        data = family["GRO/NOM"][()].tobytes()
        padded = (data[start : start + 80] for start in range(0, len(data) - 79, 80))
        return [mesh_text.decode(name.partition(b"\0")[0]).strip() for name in padded]

    return {int(f.attrs["NUM"]): names(f) for f in families.values() if "GRO" in f}
