"""A shape run leaves its moved mesh with its groups, its surface and its outline."""

import gc
import json
import weakref

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import on_root, solve
from surfaces import closed_surface, volume

import pdeopt as po
from pdeopt.io.mesh.whole import whole

pytestmark = [pytest.mark.parallel, pytest.mark.usefixtures("without_pictures")]
COMM = MPI.COMM_WORLD
FILES = {"part.msh", "part.stl", "part.svg", "part.dxf"}


def stretched(comm=COMM, *, moves=True):
    """The unit square is to become twice as high. Its Part is dropped, as models drop theirs."""
    square = dolfinx.mesh.create_unit_square(comm, 2, 2)
    mesh = po.make_part(square, facets={"top": lambda x: x[1] == 1}).mesh
    u, v = fem.Function(V := fem.functionspace(mesh, ("P", 1))), ufl.TestFunction(V)
    stretch, aim = fem.Constant(mesh, 0.0), fem.Constant(mesh, 1.0)
    return po.Problem(
        state=u,
        control=stretch,
        shape=ufl.as_vector([0, stretch * ufl.SpatialCoordinate(mesh)[1]]) if moves else None,
        residual=(u - stretch) * v * ufl.dx,
        objective=(stretch - aim) ** 2,
    ), aim


def exported(folder):
    listed = json.loads((folder / "result.json").read_text())["files"]
    return {name for name in listed if name.startswith("part") and (folder / name).exists()}


@pytest.mark.parametrize("in_scenarios", [False, True])
def test_the_part_is_the_moved_mesh(shared_tmp_path, in_scenarios):
    problem, aim = stretched(MPI.COMM_SELF if in_scenarios else COMM)
    if in_scenarios:
        problem = po.Scenarios(problem, {aim: [0.5, 1.5]}, comm=COMM)
    solve(problem, output=shared_tmp_path)
    assert exported(shared_tmp_path) == FILES
    part = whole(po.read_mesh(shared_tmp_path / "part.msh", MPI.COMM_SELF))
    assert part.names == {(1, 1): "top"}
    assert part.x[part.members[1, 1], 1] == pytest.approx(np.full((2, 2), 2), rel=1e-4)
    assert volume(closed_surface(shared_tmp_path / "part.stl")) == pytest.approx(0.2, rel=1e-4)


def test_overwriting_removes_the_files_of_a_run_and_keeps_the_users(shared_tmp_path):
    on_root(lambda: (shared_tmp_path / "part.msh").write_text("mine"))
    with pytest.warns(RuntimeWarning, match=r"part\.msh.*is kept"):
        solve(stretched()[0], output=shared_tmp_path)
    assert exported(shared_tmp_path) == FILES - {"part.msh"}
    solve(stretched(moves=False)[0], output=shared_tmp_path, overwrite=True)
    assert [path.read_text() for path in shared_tmp_path.glob("part*")] == ["mine"]


def test_a_failure_costs_only_its_own_file(shared_tmp_path, monkeypatch):
    def exhausted(_):
        raise MemoryError

    monkeypatch.setattr("pdeopt.io.export.write.as_stl", exhausted)
    with pytest.warns(RuntimeWarning, match=r"part\.stl.*MemoryError"):
        assert solve(stretched()[0], output=shared_tmp_path).converged
    assert exported(shared_tmp_path) == FILES - {"part.stl"}


def test_its_groups_do_not_keep_a_mesh_alive(shared_tmp_path):
    part = po.make_part(dolfinx.mesh.create_unit_square(COMM, 2, 2), cells={"a": lambda x: True})
    po.write_mesh(shared_tmp_path / "a.msh", part.mesh)
    mesh = weakref.ref(part.mesh)
    del part
    gc.collect()
    assert mesh() is None
