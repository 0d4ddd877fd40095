"""The H¹ inner product of a control that lives on a submesh."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import COMM, function, owned, square, tagged

import pdeopt as po
from pdeopt.core.statement import model_of

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(("kind", "size"), [("ds", 4.0), ("dx", 1.0)])
def test_the_gradient_is_taken_within_the_submesh_where_the_control_acts(kind, size):
    """The submesh is the whole boundary or the whole square. The control acts where y ≤ ½."""
    domain = square(4)
    dim, locate = (1, mesh.locate_entities_boundary) if kind == "ds" else (2, mesh.locate_entities)
    part, to_parent, *_ = mesh.create_submesh(domain, dim, locate(domain, dim, lambda x: x[0] > -1))
    V, Q = (fem.functionspace(each, ("P", 1)) for each in (domain, part))
    u, v, q = fem.Function(V), ufl.TestFunction(V), fem.Function(Q)
    below = tagged(domain, kind, lambda x: x[1] < 0.51)(1)
    problem = po.Problem(
        state=u,
        control=q,
        residual=u * v * ufl.dx - q * v * below,
        objective=u * ufl.dx,
        entity_maps=[to_parent],
        inner_product="H1",
    )
    height = owned(function(Q, lambda x: np.where(x[1] < 0.51, x[1], 0.0)))
    square_norm = COMM.allreduce(height @ (model_of(problem).bounds.metric @ height))
    sides = 2 if kind == "ds" else 1
    assert square_norm == pytest.approx(sides * (1 / 24 + size ** (2 / dim) / 2))
