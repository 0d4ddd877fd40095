"""The formats of other solvers give the groups that they hold, or say what is left out."""

import gzip
import sys

import meshio
import numpy as np
import pytest
import pyvista
from decks import (
    ABAQUS,
    MEDIT,
    NASTRAN,
    SU2,
    dolfin,
    dolfin_mesh,
    mesh_function,
    value_collection,
)
from mesh_files import COMM, bend, save
from problems import on_root

import pdeopt as po
from pdeopt.io.mesh.whole import whole

pytestmark = pytest.mark.parallel


@pytest.fixture
def written(shared_tmp_path):
    def write(text, name="mesh"):
        data = text.encode() if isinstance(text, str) else text
        on_root(lambda: (shared_tmp_path / name).write_bytes(data))
        return shared_tmp_path / name

    return write


def arrays(path, **options):
    return COMM.bcast(whole(po.read_mesh(path, **options)))


def groups(path, **options):
    """For each name or number and each dimension, how many members there are and their centre."""
    mesh, found = arrays(path, **options), {}
    for group, rows in mesh.members.items():
        corners = mesh.cells[rows, : mesh.kind.corners] if group.dim == mesh.kind.dim else rows
        centre = mesh.x[corners].mean(axis=(0, 1)).round(3).tolist()
        found[mesh.names.get(group, group.tag), group.dim] = (len(rows), *centre)
    return found


def middles(mesh):
    """Points within the cells, which move if a node is in the wrong place, whatever the order."""
    x = mesh.x[mesh.cells]
    edges = x[:, mesh.kind.topology[1]].mean(axis=2)
    bulges = x[:, mesh.kind.corners :][:, : edges.shape[1]] - edges if mesh.degree > 1 else 0 * x
    return np.sort(x.mean(axis=1) + abs(bulges).sum(axis=1), axis=0)


CELLS = {
    "triangle6": {"dim": 2, "order": 2},
    "quad8": {"dim": 2, "order": 2, "boxes": True, "SecondOrderIncomplete": 1},
    "quad9": {"dim": 2, "order": 2, "boxes": True},
    "tetra": {"dim": 3},
    "tetra10": {"dim": 3, "order": 2},
    "hexahedron20": {"dim": 3, "order": 2, "boxes": True, "SecondOrderIncomplete": 1},
    "hexahedron27": {"dim": 3, "order": 2, "boxes": True},
}


@pytest.mark.parametrize(
    ("cell", "suffixes"),
    [
        ("triangle6", "inp med bdf mesh su2"),
        ("quad8", "inp med bdf mesh su2"),
        ("quad9", "mesh su2"),
        ("tetra", "inp su2 mesh"),
        ("tetra10", "inp med bdf mesh su2"),
        ("hexahedron20", "inp med bdf mesh su2"),
        ("hexahedron27", "inp med bdf mesh su2"),
    ],
)
def test_gmsh_writes_the_same_curved_mesh_in_each(shared_tmp_path, cell, suffixes):
    options = CELLS[cell] | {"move": bend, "MeshSizeMin": 1, "MeshSizeMax": 1}
    source, dim = save(shared_tmp_path / "a.msh", **options), options["dim"]
    expected, sets = middles(arrays(source)), groups(source)
    for suffix in suffixes.split():
        path = save(source.with_suffix(f".{suffix}"), **options)
        assert middles(arrays(path)) == pytest.approx(expected, abs=1e-4), suffix
        found = groups(path)
        if suffix in ("bdf", "mesh"):  # Gmsh gives them the numbers of its shapes.
            assert found[1, dim] == sets["pièce gauche", dim]
            assert sets["seam", dim - 1] in found.values()
        else:
            assert all(found[n, dim - 1] == sets[n, dim - 1] for n in ("left", "ends", "seam"))


@pytest.mark.parametrize(
    ("cell", "suffix", "label"),
    [
        ("tetra10", "vtu", "gmsh:physical"),
        ("hexahedron27", "vtu", "material"),
        ("tetra", "med", "gmsh:physical"),
        ("tetra", "meshb", "medit:ref"),
        ("hexahedron20", "bdf", "nastran:ref"),
    ],
)
def test_what_meshio_writes(shared_tmp_path, cell, suffix, label):
    options = CELLS[cell] | {"move": bend, "MeshSizeMin": 1, "MeshSizeMax": 1}
    source = save(shared_tmp_path / "a.msh", version=2.2, **options)

    def convert():
        mesh = meshio.gmsh.read(source)
        cells = {kind: rows for kind, rows in mesh.cells_dict.items() if kind != "vertex"}
        tags = {label: [mesh.cell_data_dict["gmsh:physical"][kind] for kind in cells]}
        meshio.write(path, meshio.Mesh(mesh.points.round(9), cells, cell_data=tags))

    path = shared_tmp_path / f"b.{suffix}"
    on_root(convert)
    assert middles(arrays(path)) == pytest.approx(middles(arrays(source)), abs=1e-6)
    assert list(groups(path).values()) == [v for (_, dim), v in groups(source).items() if dim]


def test_meshio_converts_msh_to_abaqus_with_its_names(shared_tmp_path):
    source, path = save(shared_tmp_path / "a.msh"), shared_tmp_path / "a.inp"

    def convert():
        mesh = meshio.gmsh.read(source)
        kept = [n for n, block in enumerate(mesh.cells) if block.dim]  # It cannot write vertices.
        sets = {name: [rows[n] for n in kept] for name, rows in mesh.cell_sets.items()}
        meshio.Mesh(mesh.points, [mesh.cells[n] for n in kept], cell_sets=sets).write(path)

    on_root(convert)
    assert "gmsh:bounding_entities" in path.read_text(encoding="utf-8")
    assert groups(path) == {key: found for key, found in groups(source).items() if key[1]}


def test_an_abaqus_assembly(written):
    path = written(ABAQUS)
    assert groups(path) == {
        ("Bar-1.Steel", 3): (2, 1, 0.5, 0.5),
        ("Bar-2.Steel", 3): (2, 4.5, 1, 0.5),
        ("Clamp", 3): (1, 0.5, 0.5, 0.5),
        ("Clamp", 2): (1, 0, 0.5, 0.5),
        ("Clamp", 0): (4, 0, 0.5, 0.5),
        ("Hinge", 1): (1, 5, 0, 0.5),
        ("Hinge", 0): (2, 5, 0, 0.5),
        ("Load, outer", 2): (1, 4.5, 2, 0.5),
        ("Skin", 2): (10, 1, 0.5, 0.5),
    }
    assert po.read_mesh(path).ds("Clamp").integral_type() == "exterior_facet"


@pytest.mark.parametrize(
    ("name", "corners", "centres"),
    [
        ("CPE3H", "0,0 3,0 0,3", [(1.5, 0), (1.5, 1.5), (0, 1.5)]),
        ("DC2D4", "0,0 2,0 2,2 0,2", [(1, 0), (2, 1), (1, 2), (0, 1)]),
        ("C3D4", "0,0,0 3,0,0 0,3,0 0,0,3", [(1, 1, 0), (1, 0, 1), (1, 1, 1), (0, 1, 1)]),
        (
            "C3D8I",
            "0,0,0 2,0,0 2,2,0 0,2,0 0,0,2 2,0,2 2,2,2 0,2,2",
            [(1, 1, 0), (1, 1, 2), (1, 0, 1), (2, 1, 1), (1, 2, 1), (0, 1, 1)],
        ),
    ],
)
def test_the_faces_of_abaqus_in_included_files(written, name, corners, centres):
    written("".join(f"{n},{x}\n" for n, x in enumerate(corners.split(), 1)), "nodes.inp")
    nodes = ",".join(str(n + 1) for n in range(len(corners.split())))
    text = f"*NODE\n*INCLUDE, INPUT=C:\\job\\nodes.inp\n*ELEMENT,TYPE={name}\n9,{nodes}\n"
    text += "".join(f"*SURFACE,NAME=face {n}\n9,S{n + 1}\n" for n in range(len(centres)))
    assert list(groups(written(text)).values()) == [(1, *centre) for centre in centres]


@pytest.mark.parametrize(("name", "dim", "count"), [("S3R", 2, 1), ("CPS3", 1, 3)])
def test_a_surface_without_a_face_is_a_shell_itself_or_the_rim_of_a_solid(
    written, name, dim, count
):
    text = f"*Node\n1,0,0\n2,3,0\n3,0,3\n*Element,type={name}\n1,1,2,3\n*Surface,name=all\n1,\n"
    assert groups(written(text)) == {("all", dim): (count, 1, 1)}


def test_a_nastran_deck(written):
    path = written(NASTRAN)
    assert groups(path) == {
        ("steel", 3): (1, 0.5, 0.5, 0.5),
        (8, 3): (1, 1.5, 0.5, 0.5),
        ("SET 9", 3): (2, 1, 0.5, 0.5),
        ("SPC 1", 2): (1, 0, 0.5, 0.5),
        ("SPC 1", 0): (4, 0, 0.5, 0.5),
        ("PLOAD 2", 2): (1, 2, 0.5, 0.5),
    }
    assert po.read_mesh(path).groups["steel"].tag == 7


def test_the_markers_of_su2(written):
    assert groups(path := written(SU2)) == {("far field", 1): (2, 1, 0.5), ("12", 1): (1, 2, 0.5)}
    assert po.read_mesh(path).groups["12"].tag == 12


def test_medit_keeps_all_digits_and_may_mark_only_vertices(written):
    assert arrays(path := written(MEDIT)).x.max() == 2.1
    assert groups(path) == {
        (5, 0): (2, 0, 0.5),
        (5, 1): (1, 0, 0.5),
        (1, 2): (1, 1.4, 0.333),
        (2, 2): (1, 0.7, 0.667),
    }


def test_a_node_group_of_med(shared_tmp_path):
    mesh = meshio.Mesh([(0.0, 0), (2, 0), (2, 1), (0, 1)], {"quad": [[0, 1, 2, 3]]})
    mesh.point_data["point_tags"] = np.array([1, 0, 0, 2])
    mesh.point_tags = {1: ["clamp", "origin"], 2: ["clamp"]}
    on_root(lambda: mesh.write(shared_tmp_path / "a.med"))
    assert groups(shared_tmp_path / "a.med") == {
        ("clamp", 0): (2, 0, 0.5),
        ("clamp", 1): (1, 0, 0.5),
        ("origin", 0): (1, 0, 0),
    }


def test_the_markers_within_a_dolfin_mesh_or_given_with_it(written):
    domains = f"<domains>{value_collection(1, (0, 1, 7))}</domains>"
    path = written(gzip.compress(dolfin_mesh(domains).encode()), "a.xml.gz")
    more = dolfin(f"<mesh_function>{value_collection(1, (1, 0, 8))}</mesh_function>")
    assert groups(path) == {(7, 1): (1, 0, 0.5)}
    assert groups(path, facets=written(more, "a_more.xml"))[8, 1] == (1, 2, 0.5)
    with pytest.warns(UserWarning, match=r"left out: a_more\.xml"):
        po.read_mesh(path)


@pytest.mark.parametrize("values", [[0, 0, 7, 0, 8], [8, 7, 0, 0, 0]], ids=["sorted", "by cell"])
def test_the_side_files_of_dolfin_convert_in_either_numbering(written, values):
    written(mesh_function(2, [2, 1]), "a_physical_region.xml")
    written(mesh_function(1, values), "a_facet_region.xml")
    found = groups(written(dolfin_mesh(), "a.xml"))
    assert (found[7, 1], found[2, 2]) == ((1, 0, 0.5), (1, 0.667, 0.667))


@pytest.mark.parametrize("values", [[7, 0, 0, 0, 0], [0, 7, 7, 0, 0]], ids=["outside", "inside"])
def test_markers_that_fit_both_numberings_give_a_warning(written, values):
    with pytest.warns(UserWarning, match="may be misplaced"):
        po.read_mesh(written(dolfin_mesh()), facets=written(mesh_function(1, values), "sides"))


def grid(path, **cell_data):
    x = np.array([(0.0, 0, 0), (2, 0, 0), (2, 1, 0), (0, 1, 0)])
    mesh = pyvista.UnstructuredGrid({5: np.array([[0, 1, 2], [0, 2, 3]])}, x)
    mesh.cell_data.update({name: np.array(values) for name, values in cell_data.items()})
    on_root(lambda: mesh.save(path))
    return path


def test_the_cell_data_of_vtk(shared_tmp_path, written):
    data = {"material": [1, 2], "vtkOriginalCellIds": [0, 1], "stress": [0.5, 1], "rank": [1, 1]}
    text = grid(shared_tmp_path / "a.vtu", **data).read_text()
    with pytest.warns(UserWarning, match="'rank' is left out, because 'material'"):
        found = groups(written(text.replace('version="0.1"', 'version="2.2"')))
    assert found.keys() == {(1, 2), (2, 2)}


def test_the_names_that_meshio_joins(shared_tmp_path):
    path = grid(shared_tmp_path / "a.vtu", **{"steel-rubber": [1, 0]})
    assert groups(path) == {("steel", 2): (1, 0.667, 0.667), ("rubber", 2): (1, 1.333, 0.333)}


def test_without_meshio_its_extra_is_named(shared_tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(po.ProblemError, match="extra `meshio`"):
        po.read_mesh(grid(shared_tmp_path / "a.vtu"))


@pytest.mark.parametrize(
    ("text", "old", "new", "left_out"),
    [
        (ABAQUS, "*End Part", "*Element, type=MASS\n3, 1\n*End Part", "the type MASS"),
        (ABAQUS, "name=Skin", "name=Skin, type=CYLINDER", "the surface 'Skin'"),
        (ABAQUS, "BAR-2.1, bar-2.5", "Bar-2.99", "no vertex.*'Hinge'"),
        (NASTRAN, "ENDDATA", "RBE2,5,1,123,2\nSET1,4,1,2", "cards are left out: RBE2, SET1"),
    ],
    ids=range(4),
)
def test_what_is_left_out_is_named(written, text, old, new, left_out):
    with pytest.warns(UserWarning, match=left_out):
        po.read_mesh(written(text.replace(old, new)))


@pytest.mark.parametrize(
    ("text", "old", "new", "cause"),
    [
        (ABAQUS, "C3D8R", "C3D6", "prisms"),
        (ABAQUS, "C3D8R", "C3D4", "element 1 does not have 4 nodes"),
        (ABAQUS, "23, 24, 7", "23, 25, 7", "node 25, which is missing"),
        (ABAQUS, "_LOAD_S4,", "Typo,", "no set 'Typo'"),
        (ABAQUS, "*End Part", "*Ngen\n1, 5\n*End Part", r"by a command, '\*Ngen'"),
        (ABAQUS, "*End Part", "*Include, input=mesh", "includes itself"),
        (ABAQUS, "*End Part", "*Include, input=lost.inp", "lost.inp, which is missing"),
        (NASTRAN, "CORD2C  3", "CORD1C  3", "coordinate system 3"),
        (NASTRAN, "+,24,7", "+,24", "CHEXA with 7 nodes"),
        (NASTRAN, "10.-1", "1.0.1", "GRID.*damaged"),
        (NASTRAN, "SET3", "=,*1,==\nSET3", "neither begins nor continues"),
        (SU2, "NMARK= 2", "NMARK= 3", "2 of 3 markers"),
        (SU2, "NELEM=2", "NELEM=1", "more than NELEM counts"),
        (SU2, "FFD_NBOX= 1", "NDIME= 2", "several zones"),
        (MEDIT, "Vertices 4", "Vertices 4000000000000", "claims 4e.12 rows"),
        (MEDIT, "Corners 1 1", "Prisms 1 1 2 3 4 1 2 0", "prisms"),
        (dolfin_mesh(), 'size="4"', 'size="5"', "not numbered from 0 to 4"),
        (mesh_function(1, [1]), "", "", "holds no mesh"),
        ('<VTKFile type="UnstructuredGrid"><Unstr', "", "", "cut short"),
        ('<VTKFile type="PolyData"/>', "", "", "no unstructured grid"),
    ],
    ids=range(20),
)
def test_a_fault_is_named_and_nothing_is_printed(written, capfd, text, old, new, cause):
    with pytest.raises(po.ProblemError, match=cause):
        po.read_mesh(written(text.replace(old, new)))
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", [ABAQUS, NASTRAN, SU2, MEDIT], ids=range(4))
def test_text_as_windows_saves_it(written, text, encoding):
    expected = groups(written(text, "plain"))
    assert groups(written(text.replace("\n", "\r\n").encode(encoding))) == expected
