"""Groups that markers give to a mesh made in Python."""

import dolfinx
import numpy as np
import pytest
from problems import square

import pdeopt as po

pytestmark = pytest.mark.parallel


def test_facets_are_on_the_boundary_and_ghosts_are_included():
    mesh = square(4)
    part = po.make_part(
        mesh,
        facets={"half": lambda x: x[0] < 0.51, "all": lambda x: True},
        cells={"half": lambda x: x[0] < 0.51},
    )
    for side in (lambda x: x[0] < 0.01, lambda x: (x[0] < 0.51) & (x[1] > 0.99)):
        assert np.isin(dolfinx.mesh.locate_entities(mesh, 1, side), part.facets("half")).all()
    owned = [mesh.topology.index_map(dim).size_local for dim in range(3)]
    counts = {g: mesh.comm.allreduce((m < owned[g.dim]).sum()) for g, m in part.members.items()}
    assert counts == {(1, 1): 8, (1, 2): 16, (2, 1): 16}
    assert part.ds("all").subdomain_id() == 2


@pytest.mark.parametrize(
    ("groups", "cause"),
    [
        ({"facets": {"seam": lambda x: x[0] == 0.5}}, "'seam' takes no boundary facets"),
        ({"cells": {"thin": lambda x: x[0] < 0.1}}, "'thin' takes no cells"),
        ({"cells": {"a": lambda x: x[0]}}, "True or False.*float64"),
        ({"cells": {"a": lambda x: x < 1}}, r"shape \(3,"),
        ({"facets": lambda x: x[0] < 1}, "must map names to functions"),
        ({"facets": {"a": [1, 2]}}, "must map names to functions"),
    ],
)
def test_a_bad_marker_is_named(groups, cause):
    with pytest.raises(po.ProblemError, match=cause):
        po.make_part(square(4), **groups)
