"""Fields are read back by VTK's own readers, and compared with what was written."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

from pdeopt.core.errors import on_root
from pdeopt.io.fields.series import Series
from pdeopt.io.fields.vtk import field_files, write_fields

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def unit(cell=CellType.triangle):
    if cell == CellType.interval:
        return dolfinx.mesh.create_unit_interval(COMM, 4)
    if cell in (CellType.triangle, CellType.quadrilateral):
        return dolfinx.mesh.create_unit_square(COMM, 3, 2, cell)
    return dolfinx.mesh.create_unit_cube(COMM, 2, 2, 1, cell)


def field(mesh, element, formula):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(formula)
    return function


def written(folder, **fields):
    return pyvista.read(write_fields(folder, fields)[0])


def midpoints(grid):
    return grid.points[grid.cell_connectivity].reshape(grid.n_cells, -1, 3).mean(axis=1)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, atol=1e-12)


def test_one_file_holds_nodal_and_cellwise_fields(shared_tmp_path):
    mesh = unit()
    fields = {
        "thickness": field(mesh, ("DG", 0), lambda x: x[0]),
        "displacement": field(mesh, ("P", 1, (2,)), lambda x: x[:2]),
    }
    paths = write_fields(shared_tmp_path / "new", fields)
    assert paths[0].name == "fields.pvtu"
    assert set(paths) == set((shared_tmp_path / "new").iterdir())
    grid = pyvista.read(paths[0])
    assert grid.n_cells == 12
    assert_close(grid.cell_data["thickness"], midpoints(grid)[:, 0])
    assert_close(grid.point_data["displacement"], grid.points)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
)
def test_vtk_interpolates_the_same_polynomial(shared_tmp_path, cell, degree):
    def formula(x):
        return (x[0] + 2 * x[1] - x[2]) ** degree

    mesh = unit(CellType[cell])
    grid = written(shared_tmp_path, u=field(mesh, ("P", degree), formula))
    assert_close(grid["u"], formula(grid.points.T))
    for index in range(grid.n_cells):  # inside a cell, the order of its nodes matters
        vtk_cell = grid.GetCell(index)
        nodes = [vtk_cell.GetPointId(i) for i in range(vtk_cell.GetNumberOfPoints())]
        weights = np.zeros(len(nodes))
        vtk_cell.InterpolateFunctions([0.1, 0.2, 0.4], weights)
        assert_close(weights @ grid["u"][nodes], formula(weights @ grid.points[nodes]))


@pytest.mark.parametrize("family", ["RT", "N1curl", "BDM"])
def test_vector_elements(shared_tmp_path, family):
    grid = written(shared_tmp_path, q=field(unit(), (family, 2), lambda x: [x[1], -2 * x[0]]))
    x, y, z = grid.points.T
    assert_close(grid["q"].T, [y, -2 * x, z])


def test_jumps_survive(shared_tmp_path):
    mesh = unit()
    broken = fem.Function(fem.functionspace(mesh, ("DG", 1)))
    broken.interpolate(field(mesh, ("DG", 0), lambda x: x[0]))
    grid = written(shared_tmp_path, broken=broken, smooth=field(mesh, ("P", 1), lambda x: x[1]))
    assert_close(grid["broken"][grid.cell_connectivity], midpoints(grid)[:, 0].repeat(3))
    assert_close(grid["smooth"], grid.points[:, 1])


@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("symmetry", [None, True])
@pytest.mark.parametrize("size", [2, 3])
def test_tensors(shared_tmp_path, size, symmetry, degree):
    mesh = unit()
    element = basix.ufl.element("DG", "triangle", degree, shape=(size, size), symmetry=symmetry)
    stress = fem.Function(fem.functionspace(mesh, element))
    stress.x.array.reshape(-1, element.block_size)[:] = 1 + np.arange(element.block_size)
    seen_by_ufl = fem.Expression(stress, np.array([[0.3, 0.3]])).eval(mesh, np.int32([0]))
    expected = np.pad(seen_by_ufl.reshape(size, size), (0, 3 - size)).ravel()
    assert_close(written(shared_tmp_path, stress=stress)["stress"] - expected, 0)


def test_mixed_functions_are_split(shared_tmp_path):
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("DG", "triangle", 0),
        basix.ufl.enriched_element(
            [basix.ufl.element("P", "triangle", 1), basix.ufl.element("Bubble", "triangle", 3)]
        ),
    ]
    w = fem.Function(fem.functionspace(unit(), basix.ufl.mixed_element(elements)))
    w.sub(0).interpolate(lambda x: x[:2] ** 2)
    w.sub(1).interpolate(lambda x: x[1])
    w.sub(2).interpolate(lambda x: x[0])
    grid = written(shared_tmp_path, w=w, view=w.sub(0).sub(1))
    assert_close(grid["w[0]"], grid.points**2)
    assert_close(grid["w[1]"], midpoints(grid)[:, 1])
    assert_close(grid["w[2]"], grid.points[:, 0])
    assert_close(grid["view"], grid.points[:, 1] ** 2)


def test_quadrature_values_are_averaged(shared_tmp_path):
    element = basix.ufl.quadrature_element("triangle", value_shape=(2,), degree=2)
    grid = written(shared_tmp_path, q=field(unit(), element, lambda x: x[:2]))
    assert_close(grid.cell_data["q"], midpoints(grid))


def test_a_real_element_is_the_same_in_every_cell(shared_tmp_path):
    number = fem.Function(fem.functionspace(unit(), basix.ufl.real_element("triangle", ())))
    number.x.array[:] = 7.0
    assert_close(written(shared_tmp_path, number=number).cell_data["number"], np.full(12, 7.0))


@pytest.mark.parametrize("degree", [1, 2])
def test_nan_does_not_spread(shared_tmp_path, degree):
    mesh = unit()
    nodal, cellwise = (field(mesh, space, lambda x: x[0]) for space in [("P", 1), ("DG", 0)])
    for function in (nodal, cellwise):
        function.x.array[function.x.array > 0.4] = np.nan
    other = field(mesh, ("P", degree), lambda x: x[1])
    grid = written(shared_tmp_path, nodal=nodal, cellwise=cellwise, other=other)
    for name, x in [("nodal", grid.points[:, 0]), ("cellwise", midpoints(grid)[:, 0])]:
        assert_close(grid[name], np.where(x > 0.4, np.nan, x))


def test_one_curved_cell_leaves_a_rank_empty(shared_tmp_path):
    x = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]])
    mine = slice(None if COMM.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 2, shape=(2,)))
    mesh = dolfinx.mesh.create_mesh(COMM, np.arange(6)[None][mine], domain, x[mine])
    u, t = (
        field(mesh, ("P", 2, (2,)), lambda x: x[:2]),
        field(mesh, ("DG", 0), lambda x: 1 + 0 * x[0]),
    )
    grid = written(shared_tmp_path, u=u, t=t)
    assert_close(np.sort(grid.points[:, :2], axis=0), np.sort(x, axis=0))
    assert_close(grid["u"], grid.points)
    assert_close(grid["t"], [1])


@pytest.mark.parametrize("cell", ["interval", "triangle", "hexahedron"])
def test_a_submesh_gets_its_own_file(shared_tmp_path, cell):
    mesh = unit(CellType[cell])
    dim = mesh.topology.dim - 1
    facets = dolfinx.mesh.locate_entities_boundary(mesh, dim, lambda x: x[0] > 0.999)
    end = dolfinx.mesh.create_submesh(mesh, dim, facets)[0]
    flux = fem.Function(fem.functionspace(end, ("P", min(dim, 1))))
    flux.x.array[:] = 3.0
    fields = {"u": field(mesh, ("P", 1), lambda x: x[0]), "flux": flux}
    assert {path.name for path in write_fields(shared_tmp_path, fields)} <= set(field_files(fields))
    assert pyvista.read(shared_tmp_path / "fields.pvtu").array_names == ["u"]
    grid = pyvista.read(shared_tmp_path / "fields_2.pvtu")
    assert_close(grid["flux"], 3)
    assert_close(grid.points[:, 0], 1)


def test_odd_names(shared_tmp_path):
    u = field(unit(), ("P", 1), lambda x: x[0])
    names = ['σ <= "1" & a/b', "two\nlines", "two lines", ""]
    grid = written(shared_tmp_path, **dict.fromkeys(names, u))
    assert set(grid.array_names) == {names[0], "two lines", "two lines'", "unnamed"}


def test_a_failure_on_one_rank_reaches_all(shared_tmp_path):
    on_root(COMM, (shared_tmp_path / "fields.0.vtu").mkdir)
    with pytest.raises(IsADirectoryError):
        written(shared_tmp_path, u=field(unit(), ("P", 1), lambda x: x[0]))


def add_frames(folder, iterations, offset=0):
    """One run's: each has two meshes, whose fields are the iteration plus the offset."""
    series = Series(folder, COMM)
    u, w = (fem.Function(fem.functionspace(unit(), ("P", 1))) for _ in range(2))
    for iteration in iterations:
        u.x.array[:] = w.x.array[:] = iteration + offset
        series.add(iteration, {"<u>": u, "w": w})


def frames(folder):
    reader, found = pyvista.get_reader(folder / "design_history.pvd"), {}
    for time in reader.time_values:
        reader.set_active_time_value(time)
        first, second = reader.read()
        assert (first.n_cells, second.n_cells) == (12, 12)
        (found[time],) = {*first["<u>"].round(9), *second["w"].round(9)}
    return found


@pytest.mark.parametrize("index_is_damaged", [False, True])
def test_a_series_drops_the_frames_that_a_resumed_run_repeats(shared_tmp_path, index_is_damaged):
    add_frames(shared_tmp_path, [0, 2, 4, 5])
    if index_is_damaged:
        on_root(COMM, lambda: (shared_tmp_path / "design_history.pvd").write_text("<VTK"))
    add_frames(shared_tmp_path, [3, 4, 4], offset=10)
    assert frames(shared_tmp_path) == {0: 0, 2: 2, 3: 13, 4: 14}
    assert not list(shared_tmp_path.glob("design_history/iteration_00005*"))


def test_a_frame_that_was_cut_short_is_never_listed(shared_tmp_path):
    add_frames(shared_tmp_path, [0])
    on_root(COMM, (shared_tmp_path / "design_history" / "iteration_00001.pvtu").touch)
    add_frames(shared_tmp_path, [2])
    assert frames(shared_tmp_path) == {0: 0, 2: 2}
