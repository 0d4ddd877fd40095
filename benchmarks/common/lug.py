"""The lightest aluminium lug for two loads on its bolt, in SI units and on tetrahedra."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem

import pdeopt as po
from benchmarks.common.plain_loop import published, published_limit
from pdeopt.topology import heaviside, helmholtz_filter, passive, simp, stress_limit

LENGTH, HEIGHT, THICKNESS = 0.16, 0.10, 0.02  # In m. The face x = 0 is clamped.
BOLT, HOLE, RING = (0.13, 0.05), 0.012, 0.021  # The hole's centre, and two radii.
YOUNG, POISSON, ALLOWABLE = 70e9, 0.33, 150e6  # In Pa.
FORCES = ((0.0, -16e3, 0.0), (20e3, 0.0, 2.5e3))  # In N: down, and outwards and sideways.
COLLAR = 0.005  # The depth of the layer at the clamp in which a finished part has no limit.
RADIUS = 0.012  # That of the filter.


@dataclass(frozen=True)
class Lug:
    """Its problem, whose objective is the volume fraction.

    Attributes:
        published: The paper's constraint, as an expression, in the selected scenario.
        sharpness: The projection's, if the run does not raise it by itself.
    """

    problem: po.Scenarios
    density: fem.Function
    solid: Any
    published: Any
    sharpness: fem.Constant | None


def lug(size: float = 0.005, *, is_plain: bool = False, has_collar: bool = False) -> Lug:
    """With cells of this size in m, and for the plain loop with the paper's constraint.

    With a collar, the mesh has groups for that layer at the clamp and for the "web" beyond it. The
    ring then has none, so that a fitted part need not keep its outline.
    """
    part = _meshed(size, has_collar)
    domain, dx = part.mesh, ufl.dx(part.mesh, degree=2)
    V, cells = (fem.functionspace(domain, kind) for kind in (("P", 1, (3,)), ("DG", 0)))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    density = fem.Function(cells, name="density")
    filtered = fem.Function(fem.functionspace(domain, ("P", 1)), name="filtered density")
    centres = cells.tabulate_dof_coordinates()[:, :2]
    in_ring = np.flatnonzero(np.linalg.norm(centres - BOLT, axis=1) < RING)
    ring = passive(density, solid=in_ring if has_collar else part.cells("ring"))
    density.x.array[:] = np.maximum(ring[0].x.array, 0.5)
    sharpness = fem.Constant(domain, 1.0) if is_plain else None
    solid = ring.impose(heaviside(filtered, sharpness))

    stress, von_mises = _stresses(u)
    force = fem.Constant(domain, FORCES[0])
    area, volume = (
        domain.comm.allreduce(fem.assemble_scalar(fem.form(1 * measure)))
        for measure in (part.ds("hole"), dx)
    )
    internal = simp(solid, 3.5, void=1e-4) * ufl.inner(stress, ufl.grad(v)) * dx
    clamped = fem.locate_dofs_topological(V, 2, part.facets("clamp"))
    limit = published_limit if is_plain else stress_limit
    problem = po.Problem(
        state=[filtered, u],
        control=density,
        residual=[
            helmholtz_filter(density, filtered, RADIUS),
            internal - ufl.dot(force, v) / fem.Constant(domain, area) * part.ds("hole"),
        ],
        bcs=[fem.dirichletbc(np.zeros(3), clamped, V)],
        objective=solid / fem.Constant(domain, volume) * dx,
        bounds=ring,
        constraints=[limit(von_mises, solid, ALLOWABLE, cells)],
        solid=solid,
    )
    cases = po.Scenarios(problem, {force: FORCES})
    return Lug(cases, density, solid, published(von_mises, solid, ALLOWABLE), sharpness)


def finished(part: Any, degree: int = 2) -> po.Scenarios:
    """The same problem on a part, with the stress limited at the corners of the web's cells."""
    domain, dx = part.mesh, part.dx()(degree=2 * degree - 2)
    V, corners = (fem.functionspace(domain, kind) for kind in (("P", degree, (3,)), ("DG", 1)))
    u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
    d = fem.Function(fem.functionspace(domain, ("P", 1, (3,))), name="change of shape")
    (stress, von_mises), force = _stresses(u), fem.Constant(domain, FORCES[0])
    area = domain.comm.allreduce(fem.assemble_scalar(fem.form(1 * part.ds("hole"))))
    traction = force / fem.Constant(domain, area)
    volume = (LENGTH * HEIGHT - np.pi * HOLE**2) * THICKNESS
    problem = po.Problem(
        state=u,
        control=d,
        shape=d,
        residual=ufl.inner(stress, ufl.grad(v)) * dx - ufl.dot(traction, v) * part.ds("hole"),
        bcs=[
            fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, part.facets("clamp")), V)
        ],
        objective=po.Integral(1 / volume * dx, name="volume fraction"),
        constraints=[
            po.Pointwise(von_mises, corners, region=part.dx("web"), name="stress") <= ALLOWABLE
        ],
    )
    return po.Scenarios(problem, {force: FORCES}, finer=lambda: finished(part, degree + 1))


def _stresses(u: fem.Function) -> tuple[Any, Any]:
    """The tensor, and von Mises's measure of it."""
    strain, lame = ufl.sym(ufl.grad(u)), POISSON / (1 - 2 * POISSON)
    stress = YOUNG / (1 + POISSON) * (strain + lame * ufl.tr(strain) * ufl.Identity(3))
    return stress, ufl.sqrt(1.5 * ufl.inner(ufl.dev(stress), ufl.dev(stress)))


def _meshed(size: float, has_collar: bool) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        path = MPI.COMM_WORLD.bcast(Path(folder, "lug.msh"))
        if MPI.COMM_WORLD.rank == 0:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            try:
                _write(path, size, has_collar)
            finally:
                gmsh.finalize()
        MPI.COMM_WORLD.barrier()
        return po.read_mesh(path)


def _write(path: Path, size: float, has_collar: bool) -> None:
    model, occ = gmsh.model, gmsh.model.occ

    def within(dimension: int, left: float, right: float) -> list[int]:
        box = model.getEntitiesInBoundingBox(left - 1e-4, -1, -1, right + 1e-4, 1, 1, dimension)
        return [tag for _, tag in box]

    gmsh.option.setNumber("General.Terminal", 0)
    block = occ.addBox(0, 0, 0, LENGTH, HEIGHT, THICKNESS)
    hole, ring = (occ.addCylinder(*BOLT, 0, 0, 0, THICKNESS, radius) for radius in (HOLE, RING))
    pieces = [ring, occ.addBox(0, 0, 0, COLLAR, HEIGHT, THICKNESS)] if has_collar else [ring]
    occ.cut(occ.fragment([(3, block)], [(3, each) for each in pieces])[0], [(3, hole)])
    occ.synchronize()
    model.addPhysicalGroup(3, within(3, 0, LENGTH), name="block")
    model.addPhysicalGroup(2, within(2, 0, 0), name="clamp")
    model.addPhysicalGroup(2, within(2, BOLT[0] - HOLE, BOLT[0] + HOLE), name="hole")
    if has_collar:
        model.addPhysicalGroup(3, within(3, 0, COLLAR), name="collar")
        model.addPhysicalGroup(3, within(3, COLLAR, LENGTH), name="web")
    else:
        model.addPhysicalGroup(3, within(3, BOLT[0] - RING, BOLT[0] + RING), name="ring")
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    model.mesh.generate(3)
    gmsh.write(str(path))
