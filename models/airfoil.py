"""The airfoil of least drag in laminar flow, at a given lift, moment and area."""

from importlib.resources import files
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh

import pdeopt as po
from pdeopt.models.common.checks import require_counts, require_positive

STATIONS = (1 - np.cos(np.linspace(0, np.pi, 26)[1:-1])) / 2  # Where the thickness is limited.
HALF_HEIGHT = 0.1  # Of the deformation box.
RESUME_ADVICE = (
    "An airfoil that was begun without the bending limit goes on with --set fair=false and the "
    "alpha that it had, by default --set alpha=1e-3, but a fine box then ripples its nose."
)


def problem(
    variables: int = 32,
    reynolds: float = 500.0,
    angle: float = 4.0,
    thinnest: float = 0.9,
    alpha: float = 0.0,
    fair: bool = True,
) -> po.Coupled:
    """Reshape a NACA 2412 in steady, incompressible, two-dimensional flow.

    It is modelled on Dener's problem (2.33), which has a wing in Euler flow. The chord, the speed
    and the density are 1. The two ends of the chord stay in place.

    Args:
        variables: The control points of the deformation box, in two rows. They move up and down.
        reynolds: The Reynolds number of the chord.
        angle: The angle of attack, in degrees.
        thinnest: The least thickness at each of 24 stations, as a share of the first one there.
        alpha: The cost of the mesh's distortion, beside the drag coefficient. A fair outline
            needs none.
        fair: Whether to keep the outline's bending energy ∫ κ² ds from growing. Without this, and
            with alpha=1e-3, it is the problem of release 0.1.0.
    """
    require_counts(4, variables=variables)
    require_positive(reynolds=reynolds, thinnest=thinnest)
    if alpha != 0:
        require_positive(alpha=alpha)
    if variables % 2 or variables > 256:
        raise po.ProblemError(
            f"variables must be even, and at most the 256 that the mesh resolves, not {variables}."
        )
    part = po.read_mesh(str(files("pdeopt.meshes") / "airfoil.msh"), MPI.COMM_WORLD)
    flow = flow_around(part, reynolds, np.radians(angle), alpha)

    moves = np.zeros((variables // 2 + 2, 2, 2), dtype=bool)
    moves[1:-1, :, 1] = True
    box = po.FreeForm((0, -HALF_HEIGHT), (1, HALF_HEIGHT), moves.shape[:2], moves=moves)
    # Across the box the deformation is linear, so it stretches any part of a section alike.
    top, bottom = (
        box.transfer(np.column_stack(np.broadcast_arrays(STATIONS, y)))[1::2]
        for y in (HALF_HEIGHT, -HALF_HEIGHT)
    )
    stretch = (top - bottom) / (2 * HALF_HEIGHT)
    disciplines: dict[str, po.Problem | po.Model] = {"flow": flow, "thickness": Thickness(thinnest)}
    couplings = [
        po.Coupling(box, flow.control),
        po.Coupling(box, ("thickness", slice(None)), stretch, 1),
    ]
    if fair:
        outline = _outline(part)
        bends, per_rise = _bends(outline)
        bending = per_rise @ box.transfer(outline)[1::2]
        disciplines["fairness"] = Fairness(bends)
        couplings.append(po.Coupling(box, ("fairness", slice(None)), bending, bends))
    return po.Coupled(disciplines, couplings)


class Thickness(po.Model):
    """Limits the thickness at each station, which it is given as a share of the first one."""

    def __init__(self, least: float) -> None:
        ones = np.ones(len(STATIONS))
        super().__init__(start=ones, limits=(least * ones, None), constraint_weights=ones)

    def objective(self, x: np.ndarray, u: np.ndarray) -> float:
        """None of its own."""
        return 0.0

    def constraints(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The shares themselves."""
        return x

    def linearize(self, x: np.ndarray, u: np.ndarray) -> po.Linearization:
        """The identity."""
        identity = scipy.sparse.eye_array(len(x))
        return po.Linearization(constraints_x=identity, hessian=lambda *_: po.Hessian())


class Fairness(po.Model):
    """Lets the outline bend no more than at first. Its energy is a sum of the given terms' squares.

    Without it, a fine box scoops the nose out between the stations, and follows the mesh's errors.
    The terms are linear in the nodes' heights, so the limit is convex.
    """

    def __init__(self, bends: np.ndarray) -> None:
        super().__init__(start=bends, limits=(None, [bends @ bends]))

    def objective(self, x: np.ndarray, u: np.ndarray) -> float:
        """None of its own."""
        return 0.0

    def constraints(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The energy."""
        return np.array([x @ x])

    def linearize(self, x: np.ndarray, u: np.ndarray) -> po.Linearization:
        """Those of a sum of squares."""
        identity = scipy.sparse.eye_array(len(x))
        return po.Linearization(
            constraints_x=2 * x[None],
            hessian=lambda _, __, multipliers: po.Hessian(xx=2 * multipliers[0] * identity),
        )


def _outline(part: Any) -> np.ndarray:
    """The nodes on the surface, anticlockwise from the trailing edge and back to it."""
    nodes = mesh.entities_to_geometry(part.mesh, 1, part.facets("airfoil"))
    own = part.mesh.geometry.x[nodes.ravel(), :2]
    points = np.unique(np.vstack(part.mesh.comm.allgather(own)), axis=0)
    # The nodes between the two ends come in pairs, the lower one first.
    return np.vstack([points[-1], points[-2:0:-2], points[0], points[1:-1:2], points[-1]])


def _bends(outline: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """The terms κ √ds of the bending energy, and their derivatives by the nodes' heights."""
    run, rise = np.diff(outline, axis=0).T
    lengths, steps = np.hypot(run, rise), np.diff(np.eye(len(outline)), axis=0)
    weights = np.sqrt(2 / (lengths[1:] + lengths[:-1]))
    turns = np.diff(np.unwrap(np.arctan2(rise, run)))
    slopes = np.diff((run / lengths**2)[:, None] * steps, axis=0)
    return weights * turns, scipy.sparse.csr_array(weights[:, None] * slopes)


def flow_around(part: Any, reynolds: float, angle: float, alpha: float) -> po.Problem:
    """Taylor-Hood elements, on a mesh that follows the surface."""
    fluid, skin, far = part.mesh, part.facets("airfoil"), part.facets("far field")
    velocities = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressures = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(fluid, basix.ufl.mixed_element([velocities, pressures]))
    D, (V, _) = fem.functionspace(fluid, ("Lagrange", 1, (2,))), W.sub(0).collapse()
    flow, d = fem.Function(W, name="flow"), fem.Function(D, name="displacement")
    surface, wind, rest = fem.Function(D, name="surface"), fem.Function(V), fem.Function(V)
    along = np.array([np.cos(angle), np.sin(angle)])
    wind.x.array[:] = np.resize(along, len(wind.x.array))
    flow.sub(0).interpolate(wind)

    def held(value: fem.Function, facets: Any, part_of: Any = None) -> fem.DirichletBC:
        space = value.function_space if part_of is None else (part_of, value.function_space)
        return fem.dirichletbc(value, fem.locate_dofs_topological(space, 1, facets), part_of)

    (u, p), (v, q), dx = ufl.split(flow), ufl.TestFunctions(W), ufl.dx(fluid, degree=5)
    viscosity = fem.Constant(fluid, 1 / reynolds)

    def momentum(v: Any) -> Any:
        friction = viscosity * ufl.inner(ufl.grad(u), ufl.grad(v))
        return friction + ufl.dot(ufl.grad(u) * u, v) - p * ufl.div(v)

    # The small cells near the surface are the stiffest, and so keep their form.
    spreading = ufl.inner(ufl.grad(d), ufl.grad(ufl.TestFunction(D))) / ufl.CellDiameter(fluid)

    # A force is the residual for a rigid motion of the surface: more exact than the stress there.
    near = fem.Function(fem.functionspace(fluid, pressures))
    near.x.array[fem.locate_dofs_topological(near.function_space, 1, skin)] = 1.0
    x, ds, n = ufl.SpatialCoordinate(fluid), part.ds("airfoil"), ufl.FacetNormal(fluid)
    motions = [fem.Constant(fluid, each) for each in (along, along[::-1] * (-1, 1))]
    motions.append(ufl.as_vector([x[1], 0.25 - x[0]]))
    drag, lift, moment = (-2 * momentum(near * motion) * dx for motion in motions)
    fixed = [po.Integral(form) for form in (lift, moment, -x[1] * n[1] * ds)]

    def stated(constraints: list[Any]) -> po.Problem:
        return po.Problem(
            state=[d, flow],
            control=surface,
            shape=ufl.as_vector([0, d[1]]),
            residual=[spreading * ufl.dx, (momentum(v) - q * ufl.div(u)) * dx],
            bcs=[
                [held(surface, skin), held(fem.Function(D), far), held(fem.Function(D), outlet)],
                [held(wind, far, W.sub(0)), held(rest, skin, W.sub(0))],
            ],
            objective=drag + fem.Constant(fluid, alpha) * distortion,
            constraints=constraints,
        )

    # Taken in the deformed mesh, this grows without limit as a cell flattens.
    distortion = ufl.grad(d[1]) ** 2 / ufl.CellDiameter(fluid) * ufl.dx
    outlet = part.facets("outlet")
    first = po.ReducedFunctional(stated([each == 0 for each in fixed]))
    values = fluid.comm.allreduce(list(first.constraints(first.start)))
    return stated([each == value for each, value in zip(fixed, values, strict=True)])
