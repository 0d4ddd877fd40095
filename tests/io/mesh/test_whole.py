"""A part as arrays on one rank."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from mesh_files import COMM, assert_is_the_block, save

import pdeopt as po
from pdeopt.io.mesh.whole import distributed, whole

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(("dim", "boxes", "order"), [(1, False, 1), (2, False, 3), (3, True, 1)])
def test_it_is_the_same_on_any_ranks_and_goes_back(shared_tmp_path, dim, boxes, order):
    path = save(shared_tmp_path / "block.msh", dim=dim, boxes=boxes, order=order)
    alone, gathered = whole(po.read_mesh(path, MPI.COMM_SELF)), whole(po.read_mesh(path))
    assert (gathered is None) == (COMM.rank > 0)
    assert_is_the_block(distributed(gathered, COMM), dim)
    np.testing.assert_equal(vars(COMM.bcast(gathered)), vars(alone))


def test_a_submesh_at_its_present_coordinates():
    def lower_half(comm):
        mesh = dolfinx.mesh.create_unit_square(comm, 3, 4)
        cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[1] < 0.6)
        half = dolfinx.mesh.create_submesh(mesh, 2, cells)[0]
        half.geometry.x[:] *= 2
        return whole(half)

    gathered = COMM.bcast(lower_half(COMM))
    assert gathered.x.max(axis=0).tolist() == [2, 1]
    np.testing.assert_equal(vars(gathered), vars(lower_half(MPI.COMM_SELF)))
