"""No load or region integrates to nothing, and bounds that do not hold everywhere say so."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import COMM, function, semilinear_parts, square

import pdeopt as po
from pdeopt.fem.controls import Controls
from pdeopt.fem.measures import require_entities

pytestmark = pytest.mark.parallel

EDGE, SEAM = 1, 2


def facet_tags(domain):
    """The right edge, and the line x = 1/2."""
    found = [mesh.locate_entities(domain, 1, lambda x, at=at: x[0] == at) for at in (1, 0.5)]
    facets, values = np.concatenate(found), np.repeat([EDGE, SEAM], list(map(len, found)))
    order = np.argsort(facets)
    return mesh.meshtags(domain, 1, facets[order], values[order].astype(np.int32))


def measure(parts, kind):
    domain = parts["state"].function_space.mesh
    return ufl.Measure(kind, domain, subdomain_data=facet_tags(domain))


def loaded(parts, over):
    (v,) = parts["residual"].arguments()
    side = v("+") if over.integral_type() == "interior_facet" else v
    return {"residual": parts["residual"] - side * over}


EMPTY = {
    r"residual.*ds\(7\) holds no boundary facet. The tags that exist: 1, 2": lambda p: loaded(
        p, measure(p, "ds")(7)
    ),
    "use dS, not ds": lambda p: loaded(p, measure(p, "ds")(SEAM)),
    "use ds, not dS": lambda p: loaded(p, measure(p, "dS")(EDGE)),
    r"ds\([78]\) holds no": lambda p: loaded(p, measure(p, "ds")((7, 8))),
    "needs tags of dimension 2": lambda p: loaded(p, measure(p, "dx")(EDGE)),
    r"nothing for dx\(3\)": lambda p: loaded(
        p, ufl.dx(3, subdomain_data=[(3, np.empty(0, np.int32))])
    ),
    "objective has a term": lambda p: {
        "objective": p["objective"] + p["state"] * measure(p, "ds")(7)
    },
    "Constraint 0 has a term": lambda p: {
        "constraints": [po.exp(po.Integral(p["state"] * measure(p, "ds")(7))) <= 2]
    },
    "within `region`: .*dimension 2": lambda p: {"region": measure(p, "dx")(EDGE)},
    "applies nowhere: .*dimension 2": lambda p: {
        "constraints": [
            po.Pointwise(p["state"], p["state"].function_space, region=measure(p, "dx")(EDGE)) <= 1
        ]
    },
}


@pytest.mark.parametrize("cause", EMPTY)
def test_an_empty_measure_is_refused(cause):
    parts = semilinear_parts(4)
    with pytest.raises(po.ProblemError, match=cause):
        po.Problem(**parts | EMPTY[cause](parts))


def test_one_empty_tag_among_several_is_a_warning():
    parts = semilinear_parts(4)
    u, ds = parts["state"], measure(parts, "ds")
    with pytest.warns(UserWarning, match=r"ds\(7\) holds no") as caught:
        require_entities([u * ds((EDGE, 7)) + u("+") * measure(parts, "dS")(SEAM)], "It")
    assert len(caught) == 1


def test_a_cell_on_one_rank_counts_and_a_cut_between_ranks_is_no_boundary():
    domain = square(4)
    u = fem.Function(fem.functionspace(domain, ("P", 1)))
    corner = mesh.locate_entities(domain, 2, lambda x: (x[0] < 0.3) & (x[1] < 0.3))
    domain.topology.create_connectivity(1, 2)
    middles = mesh.compute_midpoints(
        domain, 1, facets := mesh.locate_entities(domain, 1, lambda x: x[0] < 2)
    )
    inside = mesh.meshtags(domain, 1, facets[(abs(middles[:, :2] - 0.5) < 0.49).all(axis=1)], 1)
    require_entities([u * ufl.dx(1, subdomain_data=mesh.meshtags(domain, 2, corner, 1))], "It")
    with pytest.raises(po.ProblemError, match="use dS"):
        require_entities([u * ufl.ds(1, subdomain_data=inside)], "It")


def test_a_closed_curve_may_have_boundary_terms_but_no_load_there():
    x = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])[: 4 * (COMM.rank == 0)]
    cells = np.array([[0, 1], [1, 2], [2, 3], [3, 0]])[: len(x)]
    ghosted = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
    ring = mesh.create_mesh(
        COMM, cells, basix.ufl.element("P", "interval", 1, shape=(2,)), x, ghosted
    )
    V = fem.functionspace(ring, ("P", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    require_entities([u * v * ufl.dx + u**2 * v * ufl.ds], "It", [u])
    for form, states in [(u * v * ufl.dx - v * ufl.ds, [u]), (u**2 * ufl.ds, [])]:
        with pytest.raises(po.ProblemError, match="the mesh has no boundary facet"):
            require_entities([form], "It", states)


@pytest.mark.parametrize(
    ("element", "overshoots"),
    [
        (("P", 1), False),
        (("P", 1, (2,)), False),
        (("DG", 0), False),
        (("DG", 1), False),
        (basix.ufl.quadrature_element("triangle", degree=2), False),
        (("P", 2), True),
        (("DG", 2, (2,)), True),
        (("CR", 1), True),
        (("RT", 1), True),
    ],
    ids=str,
)
def test_which_elements_pass_their_bounds(element, overshoots):
    domain = square(2)
    control = fem.Function(fem.functionspace(domain, element))
    controls = Controls([fem.Constant(domain, 0.5), control], domain)
    assert controls.overshooting(*controls.bounds((0, None))) == [1] * overshoots
    for idle in (None, (-1e20, 1e20), (1, 1)):
        assert controls.overshooting(*controls.bounds([(0, 1), idle])) == []


@pytest.mark.parametrize("bounded", [0, 1])
def test_only_the_bounded_part_of_a_mixed_control_matters(bounded):
    domain = square(2)
    parts = [basix.ufl.element("P", "triangle", degree) for degree in (1, 2)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    upper = function(W, np.inf)
    upper.x.array[W.sub(bounded).dofmap.list] = 1
    controls = Controls([fem.Function(W)], domain)
    assert controls.overshooting(*controls.bounds((None, upper))) == [0] * bounded


def test_a_problem_warns_once_when_a_quadratic_control_gets_bounds():
    domain = square(2)
    V = fem.functionspace(domain, ("P", 2))
    u, q, v = fem.Function(V), fem.Function(V, name="heat"), ufl.TestFunction(V)
    problem = po.Problem(state=u, control=q, residual=(u - q) * v * ufl.dx, objective=u * ufl.dx)
    problem.bounds = (0, 1)
    with pytest.warns(UserWarning, match="'heat' can pass its bounds between the nodes") as caught:
        po.ReducedFunctional(problem), po.ReducedFunctional(problem)
    assert [warning.filename for warning in caught] == [__file__]
