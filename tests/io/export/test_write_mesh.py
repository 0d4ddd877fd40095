"""Written meshes are read back by pdeopt, Gmsh, meshio and DOLFINx."""

from contextlib import contextmanager
from dataclasses import replace

from mpi4py import MPI

import dolfinx
import gmsh
import meshio
import numpy as np
import pytest
from dolfinx.io.gmsh import read_from_msh
from mesh_files import COMM, assert_is_the_block, bend, save

import pdeopt as po
from pdeopt.fem.part import Group
from pdeopt.io.mesh.whole import distributed, whole

pytestmark = pytest.mark.parallel


@contextmanager
def in_gmsh(path):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(path))
        yield gmsh.model
    finally:
        gmsh.finalize()


def sizes(path):
    """The signed size of each group's elements, as Gmsh finds it from all their nodes."""
    with in_gmsh(path) as model:

        def size(dim, entity):
            (elements,) = model.mesh.getElements(dim, entity)[1]
            return model.mesh.getElementQualities(elements, "volume").sum() if dim else 1

        return {
            (*group, model.getPhysicalName(*group)): sum(
                size(group[0], entity) for entity in model.getEntitiesForPhysicalGroup(*group)
            )
            for group in model.getPhysicalGroups()
        }


def marked_square(**cells):
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    mesh.geometry.x[:] *= np.pi
    return po.make_part(mesh, facets={"left": lambda x: x[0] == 0}, cells=cells)


@pytest.mark.parametrize(
    ("dim", "boxes", "order"),
    [(1, False, 3), (2, False, 1), (2, False, 3), (2, True, 2), (3, False, 2), (3, True, 3)],
)
def test_curved_cells_and_overlapping_groups(shared_tmp_path, dim, boxes, order):
    source, copy = shared_tmp_path / "source.msh", shared_tmp_path / "new" / "copy.MSH"
    cells = {"dim": dim, "boxes": boxes, "order": order, "MeshSizeMin": 1, "MeshSizeMax": 1}
    part = po.read_mesh(save(source, move=bend, **cells), gdim=max(dim, 2))
    po.write_mesh(copy, part)
    np.testing.assert_equal(*(m and vars(m) for m in map(whole, (part, po.read_mesh(copy)))))
    assert sizes(copy) == pytest.approx(sizes(source), rel=1e-9)


def test_meshio_finds_each_group(shared_tmp_path):
    po.write_mesh(path := shared_tmp_path / "copy.msh", po.read_mesh(save(path.with_stem("a"))))
    assert_is_the_block(po.read_mesh(path))
    mesh = meshio.gmsh.read(path)
    lines, triangles = mesh.cells_dict["line"], mesh.cells_dict["triangle"]
    assert set(mesh.points[lines[mesh.cell_sets_dict["ends"]["line"]], 0].ravel()) == {0, 2}
    assert mesh.points[triangles[mesh.cell_sets_dict["pièce gauche"]["triangle"]], 0].max() == 1


def test_cells_in_no_group_reach_dolfinx_and_gmsh_the_right_way_round(shared_tmp_path):
    part = marked_square(pad=lambda x: x[0] < 1)
    po.write_mesh(path := shared_tmp_path / "square.msh", part)
    again = po.read_mesh(path)
    assert (again.groups, again.members.keys()) == (part.groups, part.members.keys())
    np.testing.assert_array_equal(*(COMM.bcast(whole(each)).x for each in (part, again)))

    data = read_from_msh(path, MPI.COMM_SELF, gdim=2)
    assert np.bincount(data.cell_tags.values).tolist() == [0, 8, 24]
    assert len(data.facet_tags.find(data.physical_groups["left"].tag)) == 4
    with in_gmsh(path) as model:
        determinants = model.mesh.getJacobians(2, [0, 0, 0])[0].reshape(-1, 3, 3)[:, :2, :2]
        assert (np.linalg.det(determinants) > 0).all()


def test_tags_that_gmsh_does_not_take_come_back(shared_tmp_path):
    mesh = COMM.bcast(whole(marked_square()))
    members = {Group(2, 0): np.arange(9), Group(2, 1): np.arange(9, 32)}
    members[Group(1, -1)] = mesh.members[1, 1]
    part = distributed(replace(mesh, members=members, names={Group(1, -1): "left"}), COMM)
    po.write_mesh(path := shared_tmp_path / "square.msh", part)
    again = COMM.bcast(whole(po.read_mesh(path)))
    assert {g: len(m) for g, m in again.members.items()} == {(1, -1): 4, (2, 0): 9, (2, 1): 23}
    assert again.names == {(1, -1): "left"}
    assert sorted(sizes(path)) == [(1, 2, "left"), (2, 1, ""), (2, 3, "")]


def test_a_bare_mesh(shared_tmp_path):
    po.write_mesh(path := shared_tmp_path / "a.msh", dolfinx.mesh.create_unit_cube(COMM, 1, 1, 2))
    assert not po.read_mesh(path).members
    assert sizes(path) == pytest.approx({(3, 1, ""): 1})


def density():
    return dolfinx.fem.Function(dolfinx.fem.functionspace(marked_square().mesh, ("P", 1)))


@pytest.mark.parametrize(
    ("name", "part", "cause"),
    [
        ("a.xdmf", marked_square, r"must end in \.msh or \.stl or \.svg or \.dxf"),
        ("a.svg", lambda: dolfinx.mesh.create_unit_cube(COMM, 2, 1, 1), r"in 3D.*\.msh or \.stl\."),
        ("a.stl", lambda: dolfinx.mesh.create_unit_interval(COMM, 4), r"must end in \.msh\."),
        ("a.msh", density, r"topology\.fit"),
        ("a.msh", lambda: "a.msh", "not a str"),
        ("a.msh", lambda: marked_square(**{'1"': lambda x: True}), "cannot hold the name"),
        (
            "a.msh",
            lambda: dolfinx.mesh.create_unit_cube(COMM, 2, 1, 1, dolfinx.mesh.CellType.prism),
            "prism",
        ),
    ],
)
def test_what_cannot_be_written_is_named(shared_tmp_path, name, part, cause):
    with pytest.raises(po.ProblemError, match=cause):
        po.write_mesh(shared_tmp_path / name, part())
    assert not list(shared_tmp_path.iterdir())
