"""A new mesh has the body and the groups of the old one."""

import signal
import sys
import tempfile
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from bodies import boundary, measure, points, quality, rim, rows_of, turns
from dolfinx import fem, mesh
from scipy.spatial import Delaunay

import pdeopt as po
from pdeopt.fem.part import Group, Part
from pdeopt.io.mesh.remeshing import mmg, refined, remeshed
from pdeopt.io.mesh.whole import WholeMesh, distributed, whole


def annulus(count=24):
    """Between the radii 1 and 3, with unevenly spaced nodes."""
    angles = 2 * np.pi * (np.arange(count) + 0.2 * np.sin(np.arange(count) ** 2)) / count
    x = np.vstack([r * np.c_[np.cos(angles + r), np.sin(angles + r)] for r in (1, 2, 3)])
    cells = Delaunay(x).simplices.astype(np.int64)
    hole = np.c_[np.arange(count), np.roll(np.arange(count), 1)]
    group = Group(1, 1)
    return WholeMesh(
        x, cells[cells.max(axis=1) >= count], "triangle", 1, {group: hole}, {group: "hole"}
    )


def block(shape, n=4):
    """The unit square or cube, with groups of every dimension: inner, outer and overlapping."""
    kind = mesh.CellType[shape]
    dim = mesh.cell_dim(kind)
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_SELF, *[n] * dim, kind)
    markers = {
        "left": (dim, lambda x: x[0] < 0.51),
        "low": (dim, lambda x: x[1] < 0.26),
        "top": (dim - 1, lambda x: x[1] > 0.99),
        "pad": (dim - 1, lambda x: (x[1] > 0.99) & (x[0] > 0.74)),
        "baffle": (dim - 1, lambda x: np.isclose(x[0], 0.75) & (abs(x[1] - 0.625) < 0.13)),
        "wire": (1, lambda x: np.isclose(x[0], 0.25) & np.isclose(x[2], (dim - 2) / 2)),
        "probe": (0, lambda x: np.isclose(x.T, [0.75, 0.25, 0.75 * (dim - 2)]).all(axis=1)),
        "gauge": (0, lambda x: np.isclose(x.T, [0.25, 0.75, 0.25 * (dim - 2)]).all(axis=1)),
    }
    names = {Group(d, tag): name for tag, (name, (d, _)) in enumerate(markers.items(), 1)}
    members = {g: mesh.locate_entities(domain, *markers[name]) for g, name in names.items()}
    return whole(Part(domain, members, names))


@pytest.mark.parametrize(
    ("shape", "size"), [("triangle", 0.07), ("triangle", 0.6), ("tetrahedron", 0.2)]
)
def test_every_group_keeps_its_place(shape, size):
    old = block(shape)
    new = remeshed(old, size)
    for name in [None, *old.names.values()]:
        assert measure(new, name) == pytest.approx(measure(old, name), rel=1e-12)
    for name in old.names.values():
        for extreme in (np.min, np.max):
            assert np.array_equal(*(extreme(points(each, name), axis=0) for each in (old, new)))
    assert quality(new) > 0.3
    assert len(distributed(new, MPI.COMM_SELF).groups) == len(old.names)


def test_new_nodes_lie_on_the_curve_and_turn_evenly():
    new = remeshed(annulus(), 0.5)
    radii = np.linalg.norm(rim(new), axis=1)
    assert radii == pytest.approx(np.where(radii < 2, 1, 3), rel=1e-6)
    assert turns(new) == pytest.approx(5, rel=0.03)
    assert quality(new) > 0.6


def test_curvature_shortens_edges_only_down_to_the_floor():
    new = remeshed(annulus(), 0.4, turn=0.1, floor=0.5)
    lengths = np.linalg.norm(np.diff(new.x[boundary(new)], axis=1), axis=2)
    assert lengths == pytest.approx(0.2, rel=0.03)


def test_sizes_may_vary():
    old = block("triangle")
    new = remeshed(old, 0.03 + 0.1 * old.x[:, 0])
    ends = new.x[new.cells[:, :2]]
    shares = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1) / (0.03 + 0.1 * ends[..., 0].mean(1))
    assert np.percentile(shares, [5, 50, 95]) == pytest.approx([0.75, 1, 1.25], abs=0.15)


def test_a_kept_group_remains_a_polygon():
    old = annulus()
    new = remeshed(old, 0.15, kept=["hole"])
    assert measure(new, "hole") == pytest.approx(measure(old, "hole"), rel=1e-10)
    assert {*map(tuple, points(old, "hole"))} < {*map(tuple, points(new, "hole"))}


def test_repeating_it_neither_shrinks_the_body_nor_changes_the_cells():
    old = annulus()
    first = new = remeshed(remeshed(replace(old, x=old.x * (1, 0.6)), 0.4), 0.4)
    for _ in range(6):
        new = remeshed(new, 0.4)
    assert measure(new) == pytest.approx(measure(first), rel=1e-4)
    assert len(new.cells) == pytest.approx(len(first.cells), rel=0.05)


@pytest.mark.slow
def test_repeating_it_keeps_a_ball():
    new = block("tetrahedron", 8)
    x = 2 * new.x - 1
    x *= (abs(x).max(axis=1) / np.linalg.norm(x, axis=1).clip(1e-9))[:, None]
    meshes = [replace(new, x=x, members={}, names={})]
    for _ in range(6):
        meshes.append(remeshed(meshes[-1], 0.3))
    assert np.linalg.norm(rim(meshes[-1]), axis=1) == pytest.approx(1, abs=5e-3)
    assert measure(meshes[-1]) == pytest.approx(measure(meshes[1]), rel=3e-3)
    assert len(meshes[-1].cells) == pytest.approx(len(meshes[2].cells), rel=0.05)


@pytest.mark.parametrize("unit", [1.0, 1e-6, 25.4])
def test_the_unit_of_length_does_not_matter(unit):
    old = annulus()
    plain, scaled = remeshed(old, 0.5), remeshed(replace(old, x=unit * old.x), unit * 0.5)
    assert np.array_equal(plain.cells, scaled.cells)
    assert scaled.x / unit == pytest.approx(plain.x, abs=1e-12)


def test_mmg_leaves_no_trace(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    signal.signal(signal.SIGINT, signal.default_int_handler)  # An earlier test may have reset it.
    remeshed(annulus(), 0.5)
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def test_a_missing_mmg_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "mmgpy", None)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(po.ProblemError, match="extra `mmg`"):
        mmg.program(2)


def test_a_boundary_that_crosses_itself_is_located():
    x = np.array([[0, 0], [2, 0], [0, 2], [0.7, 0.7], [3, 0.7], [0.7, 3]]) + 100
    with pytest.raises(po.ProblemError, match=r"crosses or touches itself near \(10[01]"):
        remeshed(WholeMesh(x, np.arange(6).reshape(2, 3), "triangle", 1, {}, {}), 0.5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sizes": 0.0}, "positive"),
        ({"sizes": [1.0, 1.0]}, "each node"),
        ({"sizes": 1e-6}, "is the unit right"),
        ({"sizes": 1.0, "kept": ["bore"]}, "no group 'bore'"),
        ({"sizes": 1.0, "turn": 0}, "turn"),
    ],
)
def test_bad_wishes_are_refused(options, cause):
    with pytest.raises(po.ProblemError, match=cause):
        remeshed(annulus(), **options)


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_refinement_halves_the_cells_and_keeps_the_groups(shape):
    old = block(shape)
    new = refined(old)
    assert len(new.x) == 9**old.kind.dim
    assert len(np.unique(np.sort(new.cells), axis=0)) == 2**old.kind.dim * len(old.cells)
    part = distributed(new, MPI.COMM_SELF)
    for group, name in old.names.items():
        assert len(part.entities(name, group.dim)) == 2**group.dim * len(old.members[group])
        centres = (each.x[rows_of(each, name)].mean(axis=(0, 1)) for each in (old, new))
        assert np.allclose(*centres)
    if shape in ("triangle", "tetrahedron"):
        assert (measure(new), quality(new)) == pytest.approx((1, quality(old)))
        assert len(boundary(new)) == 2 ** (old.kind.dim - 1) * len(boundary(old))


def test_refinement_follows_curved_cells():
    straight = distributed(block("triangle"), MPI.COMM_SELF).mesh
    space = fem.functionspace(straight, ("P", 2))
    x, cells = space.tabulate_dof_coordinates()[:, :2], space.dofmap.list.astype(np.int64)
    x[:, 1] += x[:, 0] ** 2
    new = refined(WholeMesh(x, cells, "triangle", 2, {}, {}))
    lattice = np.c_[new.x[:, 0], new.x[:, 1] - new.x[:, 0] ** 2] * 16
    assert len(lattice) == 17**2
    assert lattice == pytest.approx(lattice.round())
