"""Writes small meshes in each format, and checks what is read from them."""

from mpi4py import MPI

import dolfinx
import gmsh
import h5py
import numpy as np
from dolfinx import fem

from pdeopt.core.errors import on_root
from pdeopt.io.mesh import msh
from pdeopt.io.mesh.read import read_mesh

COMM = MPI.COMM_WORLD
FORMATS = [(4.1, 0), (4.1, 1), (2.2, 0), (2.2, 1)]


def save(path, *, dim=2, boxes=False, order=1, version=4.1, binary=0, groups=True, **options):
    """Mesh [0, 2] x [0, 1]^(dim - 1) as two halves, with groups that overlap.

    Options are Gmsh's, but for `move`, which maps each node's position to another.
    """
    move = options.pop("move", None)

    def within(dim, low, high):
        box = low - 0.01, -1, -1, high + 0.01, 2, 2
        return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, dim)]

    def write():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            occ = gmsh.model.occ
            half = {
                1: lambda x: occ.addLine(occ.addPoint(x, 0, 0), occ.addPoint(x + 1, 0, 0)),
                2: lambda x: occ.addRectangle(x, 0, 0, 1, 1),
                3: lambda x: occ.addBox(x, 0, 0, 1, 1, 1),
            }[dim]
            occ.fragment([(dim, half(0))], [(dim, half(1))])
            occ.synchronize()
            if groups:
                gmsh.model.addPhysicalGroup(dim, within(dim, 0, 2), 1, "body")
                gmsh.model.addPhysicalGroup(dim, within(dim, 0, 1), 2, "pièce gauche")
                left, middle, right = (within(dim - 1, x, x) for x in range(3))
                gmsh.model.addPhysicalGroup(dim - 1, left, 3, "left")
                gmsh.model.addPhysicalGroup(dim - 1, left + right, 4, "ends")
                gmsh.model.addPhysicalGroup(dim - 1, middle, 5, "seam")
                gmsh.model.addPhysicalGroup(0, within(0, 2, 2), 6)
            settings = {"MeshSizeMin": 0.5, "MeshSizeMax": 0.5, "ElementOrder": order}
            for key, value in (
                settings | {"MshFileVersion": version, "Binary": binary} | options
            ).items():
                gmsh.option.setNumber(f"Mesh.{key}", value)
            if boxes:
                gmsh.model.mesh.setTransfiniteAutomatic()
            gmsh.model.mesh.generate(dim)
            for tag in gmsh.model.mesh.getNodes()[0] if move else ():
                gmsh.model.mesh.setNode(tag, move(gmsh.model.mesh.getNode(tag)[0]), [])
            gmsh.write(str(path))
        finally:
            gmsh.finalize()

    on_root(COMM, write)
    return path


# XDMF's name and code for Gmsh's elements, and the order of their nodes where it differs.
HEXAHEDRON = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
XDMF = {
    ("point", 1): ("Polyvertex", [1, 1], None),
    ("interval", 2): ("Polyline", [2, 2], None),
    ("interval", 3): ("Edge_3", [34], None),
    ("triangle", 3): ("Triangle", [4], None),
    ("triangle", 6): ("Triangle_6", [36], None),
    ("quadrilateral", 4): ("Quadrilateral", [5], None),
    ("quadrilateral", 8): ("Quadrilateral_8", [37], None),
    ("quadrilateral", 9): ("Quadrilateral_9", [35], None),
    ("tetrahedron", 4): ("Tetrahedron", [6], None),
    ("tetrahedron", 10): ("Tetrahedron_10", [38], [*range(8), 9, 8]),
    ("hexahedron", 8): ("Hexahedron", [9], None),
    ("hexahedron", 20): ("Hexahedron_20", [48], HEXAHEDRON[:20]),
    ("hexahedron", 27): ("Hexahedron_27", [50], HEXAHEDRON),
}


def convert(source, path, *, dim=None, inline=False):
    """Write a .msh file as meshio lays it out: all its elements, or those of one dimension."""

    def write():
        file = msh.parse(source.read_bytes())
        position = {label: i + 1 for i, label in enumerate(file.labels)}
        rows, tags = [], []
        for kind, groups, nodes in file.blocks:
            name, code, order = XDMF[kind.shape, kind.size]
            if dim in (None, kind.dim):
                layout = "Mixed" if dim is None else name
                ordered = nodes[:, order or slice(None)].tolist() * max(len(groups), 1)
                rows += [(code if dim is None else []) + [position[n] for n in r] for r in ordered]
                tags += np.repeat(groups or [0], len(nodes)).tolist()
        with h5py.File(store := path.with_suffix(".h5"), "w") as data:

            def item(values):
                values, name = np.asarray(values), f"data{len(data)}"
                data.create_dataset(name, data=values, compression="gzip")
                text = " ".join(map(str, values.ravel())) if inline else f"{store.name}:/{name}"
                return (
                    f'<DataItem DataType="{"Float" if values.dtype == float else "Int"}" '
                    f'Dimensions="{" ".join(map(str, values.shape))}" '
                    f'Format="{"XML" if inline else "HDF"}">{text}</DataItem>'
                )

            text = f"""<Xdmf Version="3.0"><Domain><Grid Name="Grid">
            <Geometry GeometryType="XYZ">{item([[9.0, 9, 9], *file.x])}</Geometry>
            <Topology TopologyType="{layout}" NumberOfElements="{len(rows)}">
            {item(np.concatenate(rows) if dim is None else rows)}</Topology>
            <Attribute Name="gmsh:physical" Center="Cell">{item(tags)}</Attribute>
            <Attribute Name="gmsh:geometrical" Center="Cell">{item([1] * len(tags))}</Attribute>
            </Grid></Domain></Xdmf>"""
        path.write_text(text, encoding="utf-8")  # no cell uses its first node
        if inline:
            store.unlink()

    on_root(COMM, write)
    return path


def by_hand(path, nodes, elements, names=()):
    """An MSH 2.2 file. An element is its type, its group and its nodes, which count from 1."""
    sections = {
        "PhysicalNames": names,
        "Nodes": [f"{i} {node}" for i, node in enumerate(nodes, 1)],
        "Elements": [f"{i} {e.replace(' ', ' 1 ', 1)}" for i, e in enumerate(elements, 1)],
    }
    text = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(
        "\n".join([f"${name}", str(len(lines)), *lines, f"$End{name}\n"])
        for name, lines in sections.items()
    )
    on_root(COMM, lambda: path.write_text(text))
    return path


def rewrite(path, change):
    on_root(COMM, lambda: path.write_bytes(change(path.read_bytes())))
    return path


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def assert_is_the_block(part, dim=2, named=True):
    """The groups hold just the entities that lie where they should, ghosts included."""
    assert part.mesh.topology.dim == part.mesh.geometry.dim == dim
    if named:
        cells = {"body": (dim, 1), "pièce gauche": (dim, 2)}
        facets = {"left": (dim - 1, 3), "ends": (dim - 1, 4), "seam": (dim - 1, 5)}
        assert part.groups == cells | facets
    for found, where, codim in [
        (part.cells(1), lambda x: x[0] < 3, 0),
        (part.cells("pièce gauche" if named else 2), lambda x: x[0] < 1.001, 0),
        (part.facets(3), lambda x: x[0] < 0.001, 1),
        (part.facets(4), lambda x: abs(x[0] - 1) > 0.999, 1),
        (part.facets(5), lambda x: abs(x[0] - 1) < 0.001, 1),
        (part.entities(6, 0), lambda x: (x[0] > 1.999) & (abs(x[1:dim] - 0.5) > 0.499).all(0), dim),
    ]:
        expected = dolfinx.mesh.locate_entities(part.mesh, dim - codim, where)
        np.testing.assert_array_equal(found, np.sort(expected))


def bend(x, by=0.1):
    return np.array([x[0], x[1] + by * (x[0] ** 2 + x[0] * x[2] + x[2] ** 2), x[2]])


def saved_by_dolfinx(part, path):
    mesh, dim = part.mesh, part.mesh.topology.dim
    ends = part.facets("ends")
    sides = np.where(np.isin(ends, part.facets("left")), 3, 4).astype(np.int32)
    with dolfinx.io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(mesh)
        for name, tags in {
            "pièce gauche": dolfinx.mesh.meshtags(mesh, dim, part.cells("pièce gauche"), 2),
            "sides": dolfinx.mesh.meshtags(mesh, dim - 1, ends, sides),
        }.items():
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)
    return path


def save_xdmf(path, **options):
    return saved_by_dolfinx(read_mesh(save(path.with_suffix(".msh"), **options)), path)
