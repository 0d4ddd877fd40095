"""STL files are read back, and held against geometry that is known without them."""

import itertools
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, GhostMode
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread
from surfaces import area, closed_surface, volume

from pdeopt.core.errors import ProblemError, on_root
from pdeopt.driver.result import Result, Status
from pdeopt.fem.solution import SolutionFields
from pdeopt.io.export.write import write_stl
from pdeopt.io.folder.run_folder import RunFolder

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD
CELLS = ["tetrahedron", "hexahedron"]
on_both_cells = pytest.mark.parametrize("cell", CELLS)


def cube(cell="hexahedron", n=4, comm=COMM, ghosts=GhostMode.shared_facet):
    return dolfinx.mesh.create_unit_cube(comm, n, n, n, CellType[cell], ghost_mode=ghosts)


def field(mesh, element, formula):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(formula)
    return function


def ball(x):
    return 0.9 - np.linalg.norm(x - 0.5, axis=0)  # one half at the radius 0.4


def written(folder, density, **options):
    write_stl(folder / "part.stl", density, **options)
    return closed_surface(folder / "part.stl")


@on_both_cells
@pytest.mark.parametrize("element", [("P", 1), ("P", 3), ("DG", 0), ("DG", 1)])
def test_a_ball(shared_tmp_path, cell, element):
    triangles = written(shared_tmp_path, field(cube(cell, 14), element, ball))
    assert volume(triangles) == pytest.approx(4 / 3 * np.pi * 0.4**3, rel=0.06)
    assert np.linalg.norm(triangles - 0.5, axis=2) == pytest.approx(0.4, abs=0.015)


@on_both_cells
@pytest.mark.parametrize("ghosts", [GhostMode.none, GhostMode.shared_facet])
def test_a_half_space_is_closed_by_the_box_and_has_no_inner_walls(shared_tmp_path, cell, ghosts):
    density = field(cube(cell, ghosts=ghosts), ("P", 1), lambda x: 3 - x.sum(axis=0))
    triangles = written(shared_tmp_path, density, level=2.1)
    assert volume(triangles) == pytest.approx(0.9**3 / 6, rel=1e-6)
    assert area(triangles) == pytest.approx(0.9**2 * (3 + np.sqrt(3)) / 2, rel=1e-6)


@on_both_cells
@pytest.mark.parametrize(
    ("element", "formula", "expected"),
    [
        (("P", 1), lambda x: x[0], 0.5),
        (("P", 2), lambda x: 0.5 + 0 * x[0], 1),
        (("P", 1), lambda x: x[0] > 0.6, 0.375),
        (("DG", 0), lambda x: x[2] < 0.25, 0.25),
    ],
)
def test_values_at_the_level_and_of_zero_and_one(shared_tmp_path, cell, element, formula, expected):
    triangles = written(shared_tmp_path, field(cube(cell), element, formula))
    # Tetrahedra meet unevenly at the vertices of the boundary, which tilts a cellwise step there.
    tolerance = 0.02 if (cell, element[0]) == ("tetrahedron", "DG") else 3e-4
    assert volume(triangles) == pytest.approx(expected, abs=tolerance)


def test_a_wall_of_one_cell_is_kept_though_its_mean_is_rounded_below_the_level(shared_tmp_path):
    wall = field(cube(), ("DG", 0), lambda x: np.where(abs(x[0] - 0.4) < 0.1, 0.7, 0.1))
    assert (0.7 + 0.1) / 2 < 0.4
    assert volume(written(shared_tmp_path, wall, level=0.4)) == pytest.approx(0.25, abs=1e-3)


@on_both_cells
@pytest.mark.parametrize(("unit", "origin"), [(1e-20, 0), (1e20, 0), (-1, 0), (1, 300)])
def test_the_coordinates_are_those_of_the_mesh(shared_tmp_path, cell, unit, origin):
    density = field(cube(cell), ("P", 1), lambda x: x[0])
    points = density.function_space.mesh.geometry.x
    points[:] = unit * points + origin
    triangles = written(shared_tmp_path, density)
    assert volume(triangles) / abs(unit) ** 3 == pytest.approx(0.5, abs=0.003)
    restored = (triangles - origin) / unit
    assert restored.min(axis=(0, 1)) == pytest.approx([0.5, 0, 0], abs=0.003)
    assert restored.max(axis=(0, 1)) == pytest.approx([1, 1, 1])


def scrambled_cube(cell, comm, seed):
    """A distorted mesh of the unit cube, with each cell turned or mirrored at random."""
    random, regular = np.random.default_rng(seed), cube(cell, 3, MPI.COMM_SELF)
    points, cells = regular.geometry.x.copy(), regular.geometry.dofmaps[0].astype(np.int64)
    points += random.uniform(-0.04, 0.04, points.shape) * (abs(points - 0.5) < 0.4)
    for corners in cells:
        if cell == "tetrahedron":
            random.shuffle(corners)
        else:
            turned = corners.reshape(2, 2, 2).transpose(random.permutation(3))
            corners[:] = np.flip(
                turned, tuple(np.flatnonzero(random.integers(2, size=3)))
            ).flatten()
    if comm.rank:
        points, cells = points[:0], cells[:0]
    domain = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(3,)))
    return dolfinx.mesh.create_mesh(comm, cells, domain, points)


def test_random_densities(shared_tmp_path):
    counter = itertools.count()

    @given(
        cell=st.sampled_from(CELLS),
        element=st.sampled_from([("P", 1), ("P", 2), ("DG", 0)]),
        palette=st.lists(st.sampled_from([0, 0.5, 1, 0.5 - 1e-9]) | st.floats(0, 1), min_size=1),
        seed=st.integers(0, 1000),
    )
    def check(cell, element, palette, seed):
        table = np.random.default_rng(seed).choice([0.0, *palette], (4, 4, 4))
        table[:2, :2, :2] = 1

        def formula(x):
            return table[tuple(np.floor(3 * x + 0.4321).astype(int))]

        whole = shared_tmp_path / f"{next(counter)}.stl"
        alone = field(scrambled_cube(cell, MPI.COMM_SELF, seed), element, formula)
        on_root(COMM, lambda: write_stl(whole, alone))
        shared = field(scrambled_cube(cell, COMM, seed), element, formula)
        triangles, expected = written(shared_tmp_path, shared), closed_surface(whole)
        assert len(triangles) == len(expected)
        assert area(triangles) == pytest.approx(area(expected), rel=1e-5)
        assert volume(triangles) == pytest.approx(volume(expected), rel=1e-5)

        # The solid and the void fill the cube, at a level that no plateau lies on.
        solid = volume(written(shared_tmp_path, shared, level=0.4321))
        shared.x.array[:] *= -1
        shared.x.array[:] += 0.4321
        try:
            void = volume(written(shared_tmp_path, shared, level=0))
        except ProblemError:
            void = 0
        assert solid + void == pytest.approx(1, abs=1e-4)

    check()


def test_pyvista_reads_a_hollow_ball(shared_tmp_path):
    density = field(cube(n=16), ("P", 1), lambda x: 0.6 - abs(ball(x) - 0.6))
    path = shared_tmp_path / "mes pièces" / "shell.stl"
    write_stl(str(path), density)
    surface = pyvista.read(path)
    assert surface.is_manifold
    assert surface.split_bodies().n_blocks == 2
    assert surface.volume == pytest.approx(4 / 3 * np.pi * (0.4**3 - 0.2**3), rel=0.03)
    assert list(path.parent.iterdir()) == [path]


def with_a_nan_on_the_last_rank():
    density = field(cube(), ("DG", 0), ball)
    if COMM.rank == COMM.size - 1:
        density.x.array[0] = np.nan
    return density


def moved(unit, origin):
    density = field(cube(), ("P", 1), ball)
    points = density.function_space.mesh.geometry.x
    points[:] = unit * points + origin
    return density


def at_quadrature_points():
    element = basix.ufl.quadrature_element("hexahedron", degree=2)
    return fem.Function(fem.functionspace(cube(), element))


@pytest.mark.parametrize(
    ("density", "level", "cause"),
    [
        (lambda: field(dolfinx.mesh.create_unit_interval(COMM, 4), ("P", 1), ball), 0.5, "3D"),
        (lambda: field(cube(), ("P", 1, (3,)), lambda x: x), 0.5, "scalar"),
        (lambda: np.ones(8), 0.5, "fem.Function, not a ndarray"),
        (at_quadrature_points, 0.5, "quadrature"),
        (with_a_nan_on_the_last_rank, 0.5, "NaN"),
        (lambda: moved(1, 0), 0.95, "empty.*at most 0.9,"),
        (lambda: moved(1, 0), np.nan, "level"),
        (lambda: moved(1, 0), "0.5", "level"),
        (lambda: moved(1, 1e7), 0.5, "single precision"),
        (lambda: moved(1e40, 0), 0.5, "single precision"),
        (lambda: moved(1e-50, 0), 0.5, "single precision"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(shared_tmp_path, density, level, cause):
    with pytest.raises(ProblemError, match=cause):
        write_stl(shared_tmp_path / "part.stl", density(), level=level)
    assert not list(shared_tmp_path.iterdir())


def test_an_unwritable_path(shared_tmp_path):
    density = field(cube(), ("P", 1), ball)
    on_root(COMM, (shared_tmp_path / "file").touch)
    for path in (shared_tmp_path, shared_tmp_path / "file" / "part.stl"):
        with pytest.raises(ProblemError, match="cannot be written"):
            write_stl(path, density)
    with pytest.raises(ProblemError, match="path of a file"):
        write_stl(None, density)


def test_a_full_disk_leaves_the_earlier_file(shared_tmp_path, monkeypatch):
    def fail_halfway(path, _):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    density = field(cube(), ("P", 1), ball)
    earlier = written(shared_tmp_path, density)
    monkeypatch.setattr(Path, "write_bytes", fail_halfway)
    with pytest.raises(ProblemError, match="No space"):
        write_stl(shared_tmp_path / "part.stl", density, level=0.6)
    assert np.array_equal(closed_surface(shared_tmp_path / "part.stl"), earlier)
    assert len(list(shared_tmp_path.iterdir())) == 1


@pytest.fixture
def run_folder(shared_tmp_path):
    """Write a run with this solid, and give the names of the solid's files."""
    figures = dict.fromkeys(
        ["objective", "optimality", "infeasibility", "iterations", "seconds"], 0
    )
    blanks = dict.fromkeys(["counts", "x", "multipliers", "history"], ())
    result = Result(status=Status.CONVERGED, message="", method="", **figures, **blanks)

    def write(solid):
        fields = SolutionFields({}, {}, {"density": solid}, solid)
        RunFolder(shared_tmp_path, COMM, overwrite=True).write(result, {}, fields, [])
        return on_root(COMM, lambda: {path.name for path in shared_tmp_path.glob("solid.*")})

    return write


def test_a_run_holds_its_solid_until_an_empty_one_replaces_it(shared_tmp_path, run_folder):
    pyramid = field(cube(), ("P", 1), lambda x: 1.5 - x[2] - 2 * abs(x[:2] - 0.5).max(axis=0))
    assert run_folder(pyramid) == {"solid.stl", "solid.png"}
    assert volume(closed_surface(shared_tmp_path / "solid.stl")) == pytest.approx(1 / 3, rel=0.1)
    red, _, blue, _ = np.moveaxis(imread(shared_tmp_path / "solid.png"), 2, 0)
    is_body = blue - red > 0.04
    rows = np.nonzero(is_body)[0]
    assert np.ptp(rows) > 500
    assert rows.mean() > rows.min() + 0.55 * np.ptp(rows)  # the tip is up
    assert np.ptp(np.quantile(blue[is_body], [0.1, 0.9])) > 0.15  # its sides are shaded

    pyramid.x.array[:] = 0.4
    with pytest.warns(RuntimeWarning, match=r"solid\.stl.*empty"):
        assert run_folder(pyramid) == set()


def test_a_plane_run_is_drawn_on_a_fixed_grey_scale(shared_tmp_path, run_folder):
    square = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    density = field(square, ("DG", 0), lambda x: np.where(x[0] < 0.25, 1, 0.25))
    assert run_folder(density) == {"solid.png", "solid.stl", "solid.svg", "solid.dxf"}
    image = imread(shared_tmp_path / "solid.png")[..., :3]
    black, grey = (np.nonzero(abs(image - shade).max(axis=2) < 0.02)[1] for shade in (0, 0.75))
    assert len(grey) / len(black) == pytest.approx(3, rel=0.05)
    assert black.mean() < grey.mean()
