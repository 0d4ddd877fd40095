"""The surfaces of parts, and the plates and outlines of plane bodies."""

import re
from xml.etree import ElementTree

import dolfinx
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType
from mesh_files import COMM, bend, save
from surfaces import closed_surface, volume

import pdeopt as po

pytestmark = pytest.mark.parallel


def loops_in_dxf(path):
    lines = path.read_text().splitlines()
    pairs = list(zip(map(int, lines[::2]), lines[1::2], strict=True))
    assert pairs[-1] == (0, "EOF")
    starts = [n for n, pair in enumerate(pairs) if pair == (0, "POLYLINE")]
    ends = [n for n, pair in enumerate(pairs) if pair == (0, "SEQEND")]
    assert pairs.count((70, "1")) == len(starts)  # closed
    places = [
        [v for c, v in pairs[a:b] if c in (10, 20)] for a, b in zip(starts, ends, strict=True)
    ]
    return [np.array(numbers, float).reshape(-1, 2)[1:] for numbers in places]


def loops_in_svg(path):
    *loops, _ = ElementTree.parse(path).find("{*}path").get("d").split("Z")
    return [np.array(re.sub("[ML]", "", loop).split(), float).reshape(-1, 2) for loop in loops]


def outline(folder, body):
    po.write_mesh(folder / "a.dxf", body)
    po.write_mesh(folder / "a.svg", body)
    np.testing.assert_equal(loops := loops_in_dxf(folder / "a.dxf"), loops_in_svg(folder / "a.svg"))
    return loops


def enclosed(loop):
    """Positive if the loop runs anticlockwise."""
    return np.linalg.det(np.stack([loop, np.roll(loop, -1, axis=0)], axis=1)).sum() / 2


def plate(cell, keep):
    """Those cells of [0, 6] x [0, 4] whose centres are kept."""
    mesh = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (6, 4)], (6, 4), CellType[cell])
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] > -1)
    centres = dolfinx.mesh.compute_midpoints(mesh, 2, cells).T
    return dolfinx.mesh.create_submesh(mesh, 2, cells[keep(centres)])[0]


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_plate_with_a_hole(shared_tmp_path, cell):
    mesh = plate(cell, lambda x: (abs(x[0] - 2) > 1) | (abs(x[1] - 2.5) > 0.5))
    outer, hole = outline(shared_tmp_path, mesh)
    assert outer.tolist() == [[0, 0], [6, 0], [6, 4], [0, 4]]
    assert hole.tolist() == [[1, 2], [1, 3], [3, 3], [3, 2]]
    svg = ElementTree.parse(shared_tmp_path / "a.svg").getroot()
    assert (svg.get("width"), svg.get("viewBox")) == ("6.0mm", "0.0 -4.0 6.0 4.0")
    for thickness, height in [(None, 0.4), (3, 3)]:
        po.write_stl(path := shared_tmp_path / "a.stl", mesh, thickness=thickness)
        assert volume(closed_surface(path)) == pytest.approx(22 * height)


def test_bodies_that_touch_in_a_point_keep_their_own_loops(shared_tmp_path):
    mesh = plate("triangle", lambda x: (x[0] < 2) == (x[1] < 1))
    assert [enclosed(loop) for loop in outline(shared_tmp_path, mesh)] == pytest.approx([12, 2])


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("element", [("P", 1), ("DG", 0)])
def test_a_plane_density_that_is_half_a_ring_and_a_ring(shared_tmp_path, cell, element):
    mesh = dolfinx.mesh.create_rectangle(COMM, [(0, -1), (3, 1)], (60, 40), CellType[cell])
    density = fem.Function(fem.functionspace(mesh, element))
    density.interpolate(lambda x: 0.7 - abs(np.hypot(abs(x[0] - 1) - 1, x[1]) - 0.6))
    areas = sorted(enclosed(loop) / np.pi for loop in outline(shared_tmp_path, density))
    assert areas == pytest.approx([-0.16, 0.24, 0.64], rel=0.02)
    po.write_stl(path := shared_tmp_path / "a.stl", density, thickness=0.5)
    assert volume(closed_surface(path)) == pytest.approx(0.5 * np.pi * sum(areas), rel=1e-5)


@pytest.mark.parametrize(
    ("dim", "boxes", "order"), [(2, False, 3), (2, True, 2), (3, False, 2), (3, True, 1)]
)
def test_a_bent_and_mirrored_part_keeps_its_volume(shared_tmp_path, dim, boxes, order):
    source = save(shared_tmp_path / "a.msh", dim=dim, boxes=boxes, order=order, move=bend)
    part = po.read_mesh(source)
    part.mesh.geometry.x[:, 0] *= -1
    po.write_stl(path := shared_tmp_path / "a.stl", part, thickness=1 if dim == 2 else None)
    triangles = closed_surface(path)
    assert volume(triangles) == pytest.approx(2, rel=1e-3)
    if dim == 2:  # Each node along the bent sides is a corner.
        (loop,) = outline(shared_tmp_path, part)
        assert len(loop) == 2 * (1 + order * (6 if boxes else 4))


@pytest.mark.parametrize("thickness", [0, -1, np.nan, np.inf, "1"])
def test_a_bad_thickness(shared_tmp_path, thickness):
    with pytest.raises(po.ProblemError, match="`thickness` must be a positive"):
        po.write_stl(
            shared_tmp_path / "a.stl", plate("triangle", lambda x: x[0] > 0), thickness=thickness
        )


def test_a_3d_part_takes_no_thickness(shared_tmp_path):
    cube = dolfinx.mesh.create_unit_cube(COMM, 2, 1, 1)
    with pytest.raises(po.ProblemError, match="for a plane mesh"):
        po.write_stl(shared_tmp_path / "a.stl", cube, thickness=1)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_tangled_mesh_has_no_surface(shared_tmp_path, dim):
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    mesh = create(COMM, *[2] * dim)
    x = mesh.geometry.x
    x[(x[:, :dim] == 0.5).all(axis=1), 0] = 1.2
    with pytest.raises(po.ProblemError, match="turned inside out"):
        po.write_stl(shared_tmp_path / "a.stl", mesh)
