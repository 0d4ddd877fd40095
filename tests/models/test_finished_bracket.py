"""The finished L-bracket, analysed again from its file with nothing from pdeopt."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix import CellType, LatticeType, create_lattice
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from surfaces import closed_surface

from pdeopt.cli import main


def cubic_analysis(path):
    """The volume fraction, and the places and values of the stress at 15 points of each cell."""
    from dolfinx.io.gmsh import read_from_msh  # Late: Gmsh is slow to load.

    data = read_from_msh(str(path), MPI.COMM_SELF, gdim=2)
    plate, (clamp, load) = data.mesh, (data.physical_groups[n].tag for n in ("clamp", "load"))
    V, ds = fem.functionspace(plate, ("P", 3, (2,))), ufl.ds(plate, subdomain_data=data.facet_tags)
    assert fem.assemble_scalar(fem.form(1 * ds(load))) == pytest.approx(0.06)

    def stress(u):
        shear = 70e3 / 2.5
        return shear * (ufl.grad(u) + ufl.grad(u).T + 2 / 3 * ufl.div(u) * ufl.Identity(2))

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    held = fem.locate_dofs_topological(V, 1, data.facet_tags.find(clamp))
    u = LinearProblem(
        ufl.inner(stress(u), ufl.grad(v)) * ufl.dx,
        -2 / 0.06 * v[1] * ds(load),
        bcs=[fem.dirichletbc(np.zeros(2), held, V)],
        petsc_options_prefix="cubic_",
        petsc_options={"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    ).solve()
    lattice = create_lattice(CellType.triangle, 4, LatticeType.equispaced, True)
    cells = np.arange(plate.topology.index_map(2).size_local, dtype=np.int32)
    places, tensors = (
        fem.Expression(each, lattice).eval(plate, cells)
        for each in (ufl.SpatialCoordinate(plate), stress(u))
    )
    least, greatest = np.moveaxis(np.linalg.eigvalsh(tensors), -1, 0)
    fraction = fem.assemble_scalar(fem.form(1 * ufl.dx(plate))) / 0.64
    return fraction, places, np.sqrt(least**2 - least * greatest + greatest**2)


@pytest.mark.slow
def test_one_run_gives_a_light_part_that_holds(tmp_path):
    assert main(["run", "finished_bracket", "--output", str(tmp_path), "--quiet"]) == 0
    fraction, places, stress = cubic_analysis(tmp_path / "part.msh")
    x, y = np.moveaxis(places, -1, 0)
    assert fraction <= 0.33
    assert stress[y < 0.98].max() <= 105
    assert min(x.min(), y.min(), 1 - x.max(), (0.4 - np.minimum(x, y)).min()) > -1e-4
    closed_surface(tmp_path / "part.stl")


def test_a_size_that_is_no_length_is_refused(capsys):
    assert main(["run", "finished_bracket", "--set", "size=0"]) == 2
    assert "size" in capsys.readouterr().err
