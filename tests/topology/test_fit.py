"""A fitted part has the solid's shape, the design space's groups, and good cells."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from bodies import boundary, euler, measure, points, quality, rim, turns
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import COMM, function
from scipy.ndimage import gaussian_filter, map_coordinates

import pdeopt as po
from pdeopt.fem.part import Group, Part
from pdeopt.io.mesh.remeshing import mmg
from pdeopt.io.mesh.whole import WholeMesh, distributed, whole
from pdeopt.topology import fit, heaviside, passive

pytestmark = pytest.mark.parallel

ENDS = {"clamp": lambda x: x[0] < 1e-9, "load": lambda x: (x[0] > 0.999) & near(x[1], 0.5, 0.1)}


def near(values, centre, reach):
    return abs(values - centre) < reach + 1e-9


def space(shape="quadrilateral", n=20, comm=COMM):
    kind = mesh.CellType[shape]
    if mesh.cell_dim(kind) == 2:
        return mesh.create_unit_square(comm, n, n, kind)
    return mesh.create_unit_cube(comm, n, n, n, kind)


def field(domain, values, element=("P", 1)):
    return function(fem.functionspace(domain, element), values)


def cellwise(domain, where):
    return field(domain, lambda x: 1.0 * where(x), ("DG", 0))


def distance(x, *centre):
    return np.linalg.norm(x[: len(centre)].T - centre, axis=1)


def fitted(solid, part, **options):
    """The result, whole on every rank."""
    result = fit(solid, part, **options)
    return result.mesh.comm.bcast(whole(result))


@settings(max_examples=5)
@given(
    st.sampled_from(["triangle", "quadrilateral"]),
    st.floats(0.2, 0.4),
    st.tuples(*[st.floats(0.46, 0.54)] * 2),
    st.sampled_from([1.0, 500.0]),
)
def test_a_disc_is_round_however_sharp_the_projection(shape, radius, centre, sharpness):
    domain = space(shape)
    filtered = field(domain, lambda x: 0.5 + radius - distance(x, *centre))
    body = fitted(heaviside(filtered, fem.Constant(domain, sharpness)), domain)
    assert distance(rim(body).T, *centre) == pytest.approx(radius, abs=0.08 / 20)
    assert measure(body) == pytest.approx(np.pi * radius**2, rel=0.02)
    assert turns(body).max() < 6
    assert quality(body) > 0.55


@pytest.mark.parametrize("shape", ["triangle", "quadrilateral"])
def test_zeros_and_ones_leave_no_staircase(shape):
    domain = space(shape)
    body = fitted(cellwise(domain, lambda x: distance(x, 0.51, 0.48) < 0.35), domain)
    assert distance(rim(body).T, 0.51, 0.48) == pytest.approx(0.35, abs=0.5 / 20)
    assert turns(body).sum() < 1.1 * 360


@pytest.mark.parametrize(
    "shape", [pytest.param("tetrahedron", marks=pytest.mark.slow), "hexahedron"]
)
def test_an_eighth_of_a_ball(shape):
    domain = space(shape, 6)
    part = po.make_part(domain, facets={"floor": lambda x: x[2] < 1e-9})
    body = fitted(field(domain, lambda x: 1.25 - distance(x, 0, 0, 0)), part)
    assert measure(body) == pytest.approx(np.pi / 6 * 0.75**3, rel=0.05)
    assert measure(body, "floor") == pytest.approx(np.pi / 4 * 0.75**2, rel=0.03)
    assert body.x.min() == points(body, "floor")[:, 2].max() == 0
    curved = rim(body)[rim(body).all(axis=1)]
    assert np.linalg.norm(curved, axis=1) == pytest.approx(0.75, abs=0.1 / 6)
    assert quality(body) > 0.3


@pytest.mark.slow
def test_an_enclosed_void_remains_and_a_piece_on_an_edge_does_not():
    def where(x):
        is_shell = (x[:2].max(axis=0) < 0.75) & (distance(x, 0.375, 0.375, 0.5) > 0.22)
        return is_shell | (x[:2].min(axis=0) > 0.75)

    domain = space("hexahedron", 12)
    body = fitted(cellwise(domain, where), domain)
    assert euler(body) == 2
    assert body.x[:, :2].max() < 0.78
    assert measure(body) == pytest.approx(0.75**2 - 4 / 3 * np.pi * 0.22**3, rel=0.03)


@pytest.mark.parametrize("size", [0.02, 0.1])
def test_the_size_is_that_of_the_edges(size):
    domain = space()
    body = fitted(1 - ufl.SpatialCoordinate(domain)[0] / 1.42, domain, size=size)
    assert measure(body) == pytest.approx(0.71, rel=1e-4)
    lengths = np.linalg.norm(np.diff(body.x[body.cells], axis=1), axis=2)
    assert lengths.mean() == pytest.approx(size, rel=0.12)


def refined_space(comm):
    """DOLFINx numbers it in a way that depends on the ranks."""
    coarse = space("triangle", 10, comm)
    coarse.topology.create_entities(1)
    return mesh.refine(coarse)[0]


@pytest.mark.parametrize("make", [space, refined_space])
def test_neither_the_unit_nor_the_ranks_change_the_mesh(make):
    bodies = []
    for unit, comm in ((1.0, MPI.COMM_SELF), (2.54e-5, COMM)):
        domain = make(comm=comm)
        part = po.make_part(domain, facets=ENDS)
        solid = field(domain, lambda x: 0.7 - abs(x[1] - 0.5 - 0.1 * np.sin(6 * x[0])))
        domain.geometry.x[:] *= unit
        bodies.append(fitted(solid, part, size=0.06 * unit))
    assert np.array_equal(bodies[0].cells, bodies[1].cells)
    assert bodies[1].x / unit == pytest.approx(bodies[0].x, abs=1e-12)


@pytest.mark.parametrize("groups", [{}, {"body": lambda x: x[0] < 2}])
def test_a_solid_everywhere_gives_the_design_space(groups):
    domain = space(n=4)
    body = fitted(field(domain, 1.0), po.make_part(domain, cells=groups), size=100)
    assert measure(body) == pytest.approx(1, rel=1e-12)


def test_a_submesh_is_a_design_space():
    square = space()
    left = mesh.locate_entities(square, 2, lambda x: x[0] < 0.51)
    domain = mesh.create_submesh(square, 2, left)[0]
    assert measure(fitted(field(domain, lambda x: 0.83 - x[1]), domain)) == pytest.approx(
        0.165, 1e-4
    )


def test_a_curved_design_space_keeps_its_curve():
    nodes = fem.functionspace(space("triangle", 8, MPI.COMM_SELF), ("P", 2))
    radius, angle, _ = nodes.tabulate_dof_coordinates().T
    x = (1 + radius[:, None]) * np.c_[np.cos(angle), np.sin(angle)]
    sector = WholeMesh(x, nodes.dofmap.list.astype(np.int64), "triangle", 2, {}, {})
    part = distributed(sector, COMM)
    body = fitted(field(part.mesh, lambda x: 2.1 - distance(x, 0, 0), ("P", 2)), part, size=0.04)
    assert np.linalg.norm(body.x, axis=1).min() == pytest.approx(1, abs=1e-6)
    assert measure(body) == pytest.approx((1.6**2 - 1) / 2, rel=1e-3)


def test_passive_regions_keep_their_outline():
    def square(reach):
        return lambda x: near(x[0], 0.5, reach) & near(x[1], 0.5, reach)

    domain = space()
    part = po.make_part(domain, cells={"boss": square(0.2), "bore": square(0.1)})
    groups = part.groups
    collar = np.setdiff1d(part.cells("boss"), part.cells("bore")).astype(np.int32)
    part = Part(domain, part.members | {groups["boss"]: collar}, part.names)
    regions = passive(cellwise(domain, square(1)), solid=collar, void=part.cells("bore"))
    body = fitted(regions.impose(field(domain, lambda x: 0.93 - x[0] + 0.1 * x[1])), part)
    assert measure(body, "boss") == pytest.approx(0.4**2 - 0.2**2, rel=1e-12)
    assert measure(body) == pytest.approx(0.48 + 0.4 * 0.22 - 0.2**2, rel=2e-3)
    assert not square(0.099)(body.x.T).any()
    assert quality(body) > 0.5


def test_a_support_is_trimmed_and_a_load_that_is_nearly_covered_is_not():
    domain = space()
    part = po.make_part(domain, facets=ENDS)
    body = fitted(field(domain, lambda x: 0.63 - abs(x[1] - 0.56)), part)
    assert sorted(body.names.values()) == ["clamp", "load"]
    assert measure(body, "clamp") == pytest.approx(0.26, rel=0.01)
    assert measure(body, "load") == pytest.approx(0.2, rel=1e-12)
    assert (body.x[:, 0].min(), body.x[:, 0].max()) == (0, 1)


def test_a_load_that_is_mostly_covered_is_trimmed_with_a_warning():
    domain = space()
    part = po.make_part(domain, facets=ENDS)
    with pytest.warns(UserWarning, match="covers 60% of 'load'"):
        body = fitted(field(domain, lambda x: 0.65 - abs(x[1] - 0.63)), part)
    assert measure(body, "load") == pytest.approx(0.12, rel=0.01)


def test_a_point_just_outside_the_solid_is_taken_in():
    domain, pin = space(), Group(0, 1)
    found = mesh.locate_entities(domain, 0, lambda x: distance(x, 1, 0.5) < 1e-9)
    part = Part(domain, {pin: found}, {pin: "pin"})
    body = fitted(field(domain, lambda x: 0.97 - distance(x, 0.5, 0.5)), part)
    assert points(body, "pin").tolist() == [[1, 0.5]]


@pytest.mark.parametrize(
    "extra",
    [
        lambda x: distance(x, 0.5, 0.85) < 0.12,
        lambda x: distance(x, 0, 0.9) < 0.12,
        lambda x: near(x[0], 0.7, 0.1) & near(x[1], 0.15, 0.1),
        lambda x: near(x[0], 0.3, 0.1) & near(x[1], 0.15, 0.1),
    ],
    ids=["afloat", "on the clamp", "on one corner", "on the other"],
)
def test_islands_are_dropped(extra):
    def beam(x):
        return near(x[1], 0.5, 0.15) | (near(x[0], 0.5, 0.1) & near(x[1], 0.3, 0.05))

    domain = space()
    part = po.make_part(domain, facets=ENDS)
    body = fitted(cellwise(domain, lambda x: beam(x) | extra(x)), part)
    assert euler(body) == 1
    assert measure(body) == pytest.approx(0.32, rel=0.02)


def test_two_bars_between_the_same_groups_both_remain():
    domain = space()
    part = po.make_part(domain, facets={"left": ENDS["clamp"], "right": lambda x: x[0] > 0.999})
    body = fitted(cellwise(domain, lambda x: near(abs(x[1] - 0.5), 0.275, 0.025)), part)
    assert euler(body) == 2
    assert measure(body) == pytest.approx(0.1)


def test_separate_bodies_with_groups_of_their_own_are_announced():
    domain = space()
    sides = {f"{a}{b}": lambda x, a=a, b=b: near(x[a], b, 0) for a in (0, 1) for b in (0, 1)}
    solid = field(domain, lambda x: 0.9 - np.minimum(distance(x, 0, 0), distance(x, 1, 1)))
    with pytest.warns(UserWarning, match="2 separate bodies"):
        assert euler(fitted(solid, po.make_part(domain, facets=sides))) == 2


def test_a_pinhole_is_filled_and_a_hole_is_not():
    domain = space()
    holes = lambda x: np.minimum(distance(x, 0.25, 0.5) - 0.03, distance(x, 0.7, 0.5) - 0.1)  # noqa: E731
    body = fitted(field(domain, lambda x: 0.5 + holes(x)), domain)
    assert euler(body) == 0
    assert 1 - measure(body) == pytest.approx(np.pi * 0.1**2, rel=0.1)


def noisy(shape, n, seed, is_cellwise):
    domain = space(shape, n)
    dim, draws = domain.topology.dim, np.random.default_rng(seed)
    noise = gaussian_filter(draws.normal(size=[n + 1] * dim), draws.uniform(0.7, 2))
    values = lambda x: 0.8 + map_coordinates(noise / noise.std(), n * x[:dim], mode="nearest")  # noqa: E731
    solid = cellwise(domain, lambda x: values(x) > 0.5) if is_cellwise else field(domain, values)
    body = fitted(solid, domain)
    assert len(boundary(body))
    assert quality(body) > 0.1
    assert -1e-7 < body.x.min() < body.x.max() < 1 + 1e-7


@settings(max_examples=2)
@given(st.sampled_from(["triangle", "quadrilateral"]), st.integers(0, 999), st.booleans())
def test_noise_gives_a_manifold_within_the_design_space(shape, seed, is_cellwise):
    noisy(shape, 16, seed, is_cellwise)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_more_noise(shape, seed):
    noisy(shape, 8 if shape.endswith("hedron") else 40, seed, seed % 2)


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        (lambda x: x[0] < 0.7, "does not reach 'load'"),
        (lambda x: ~near(x[0], 0.8, 0.1), "does not reach 'load'"),
        (lambda x: x[0] < 0, "solid is empty"),
    ],
    ids=["short", "severed", "empty"],
)
def test_a_solid_that_misses_a_group_is_refused(where, cause):
    domain = space()
    with pytest.raises(po.ProblemError, match=cause):
        fit(cellwise(domain, where), po.make_part(domain, facets=ENDS))


def test_a_passive_region_that_floats_is_refused():
    domain = space()
    part = po.make_part(domain, cells={"pad": lambda x: x[0] > 0.89})
    with pytest.raises(po.ProblemError, match="does not reach 'pad'"):
        fit(cellwise(domain, lambda x: ~near(x[0], 0.7, 0.2)), part)


def test_bad_arguments_are_refused():
    domain = space()
    solid = field(domain, 1.0)
    for arguments, options, cause in [
        ((0.7, domain), {}, "scalar Function"),
        ((ufl.grad(solid), domain), {}, "scalar Function"),
        ((solid, space()), {}, "mesh of `part`"),
        ((solid, "part.msh"), {}, "not a str"),
        ((solid, mesh.create_unit_interval(COMM, 4)), {}, "1D cells"),
        ((solid, mesh.create_unit_square(COMM, 2, 2, dtype=np.float32)), {}, "double precision"),
        ((field(domain, np.nan), domain), {}, "NaN"),
        ((solid, domain), {"size": -1}, "positive length"),
        ((solid, domain), {"size": 1e-6}, "is the unit right"),
    ]:
        with pytest.raises(po.ProblemError, match=cause):
            fit(*arguments, **options)


def test_a_failure_of_mmg_is_an_error_on_every_rank(monkeypatch):
    monkeypatch.setattr(mmg, "program", lambda dim: "false")
    domain = space()
    with pytest.raises(po.ProblemError, match="Mmg could not mesh"):
        fit(field(domain, 1.0), domain)
