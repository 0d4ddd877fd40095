"""Twist and size an elastic wing for the least drag and mass, in two disciplines."""

from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from scipy.interpolate import BSpline

import pdeopt as po
from pdeopt.models.common import wing_box as structure
from pdeopt.models.common.checks import require_counts
from pdeopt.models.common.lattice import Array, Lattice
from pdeopt.models.common.wing_box import WingBox

WEIGHT, MACH, ANGLE = 54_884 * 9.80665, 0.77, np.radians(2.0)
PRESSURE = 0.364 * (822 / 3.6) ** 2 / 2  # The dynamic one at 11,000 m, in Pa.
HALF_SPAN, CHORDS, SWEEP = 14.2, (5.2, 1.35), np.radians(24.5)  # The quarter chord's sweep.
SPARS, DEPTH = (0.15, 0.65), 0.1  # As shares of the chord.
GAUGES = 1e-3, 10e-3, 50e-3  # The least, the first and the greatest thickness, in m.
RHO = 50.0


def problem(
    architecture: str = "mdf", stress: str = "ks", refine: int = 1, solver: str = "newton"
) -> po.Coupled:
    """Minimise the mean of drag and mass, each over its first value, at the lift of cruise.

    This is Dener's problem (5.1), with a vortex lattice for its Euler flow. Both disciplines are
    linear. The design is 6 twists and 108 thicknesses, and starts untwisted and trimmed.

    Args:
        architecture: mdf or idf.
        stress: ks, for three aggregates of the stresses, or cells, for a limit in every cell.
        refine: Divides the cells and the panels. At 3 there are over 8,000 coupling variables.
        solver: For mdf: newton, gauss-seidel or jacobi.
    """
    require_counts(1, refine=refine)
    if stress not in ("ks", "cells"):
        raise po.ProblemError(f"stress must be ks or cells, not {stress!r}.")
    chordwise = np.linspace(0, 1, 10 * refine + 1)
    spanwise = np.sin(np.linspace(0, np.pi / 2, 48 * refine + 1))
    x = planform(chordwise, spanwise[:, None])
    air = Lattice(x, HALF_SPAN * spanwise, mach=MACH, pressure=PRESSURE, lift=WEIGHT / 2)
    box = WingBox(within_wing, refine)
    box.thickness.x.array[:] = GAUGES[1]
    price = fem.Constant(box.dx.ufl_domain(), 0.5 * structure.DENSITY / mass(box.thickness))
    sizing = po.Problem(
        state=box.motion,
        control=[box.thickness, box.pressure],
        residual=box.residual,
        bcs=[box.clamp],
        objective=price * box.thickness * ufl.dx,
        constraints=_stress_limits(box, stress),
    )

    twists = po.Parameters(np.zeros(6))
    sizes = po.Parameters(np.full(structure.PATCHES, GAUGES[1]), bounds=GAUGES[::2])
    twisting = _hats(np.linspace(0, HALF_SPAN, 6), air.middles)
    heights, loads = transfers(box, chordwise, spanwise)
    couplings = [
        po.Coupling(twists, ("air", slice(x.size, None)), twisting, ANGLE),
        po.Coupling(sizes, box.thickness, np.eye(structure.PATCHES)[box.patches]),
        po.Coupling(box.motion, ("air", slice(x.size)), heights),
        po.Coupling(("air", range(len(air.lifts))), box.pressure, loads @ air.vertex_forces),
    ]
    disciplines: dict[str, Any] = {"air": air, "box": sizing}
    _trim(po.Coupled(disciplines, couplings), air, twists)
    air.price = 0.5 / air.drag(air.lifts)
    return po.Coupled(disciplines, couplings, architecture=architecture, solver=solver)


def mass(thickness: fem.Function) -> float:
    """That of the half wing's box. Collective."""
    volume = fem.assemble_scalar(fem.form(thickness * ufl.dx))
    return float(structure.DENSITY * thickness.function_space.mesh.comm.allreduce(volume))


def planform(chordwise: Array, spanwise: Array) -> Array:
    """The x at a share of the chord and a share of the half span."""
    return spanwise * HALF_SPAN * np.tan(SWEEP) + (chordwise - 0.25) * _chord(spanwise)


def transfers(box: WingBox, chordwise: Array, spanwise: Array) -> tuple[Any, Any]:
    """From the box's motion to the lattice's heights, and from its forces to the box's load.

    A vertex follows the mean of the two skins, which goes on straight beyond the spars. That
    reproduces rigid motions, so the transpose keeps force and moment, as well as work.
    """
    comm, (across, along, up) = box.motion.function_space.mesh.comm, box.nodes.T
    factors = []
    for shares, wanted in ((along, spanwise), (across, (chordwise - SPARS[0]) / np.ptp(SPARS))):
        knots = np.unique(np.concatenate(comm.allgather(shares)))
        factors.append(_hats(knots, wanted)[:, np.searchsorted(knots, shares)])
    skins = scipy.sparse.diags_array(np.isin(up, (0, 1)) / 2)
    by_span = scipy.sparse.kron(factors[0], np.ones((len(chordwise), 1)))
    weights = by_span.multiply(scipy.sparse.kron(np.ones((len(spanwise), 1)), factors[1])) @ skins
    heights = scipy.sparse.eye_array(len(box.motion.x.array), format="csr")[box.heights]
    return weights @ heights, scipy.sparse.diags_array(1 / box.areas) @ weights.T


def _stress_limits(box: WingBox, kind: str) -> list[Any]:
    space = box.thickness.function_space
    if kind == "cells":
        return [po.Pointwise(box.stress, space, name="stress over yield") <= 1]
    # Dividing by each cell's area turns the integral into the sum (5.2).
    term = ufl.exp(RHO * (box.stress - 1)) / abs(ufl.JacobianDeterminant(space.mesh))
    groups = structure.WEBS, structure.UPPER, structure.LOWER
    return [1 + po.log(po.Integral(term * box.dx(group))) / RHO <= 1 for group in groups]


def _trim(wing: po.Coupled, air: Lattice, twists: po.Parameters) -> None:
    """Turn the whole wing until it carries the weight. Its lift is linear in the angle."""

    def lift_at(twist: float) -> float:
        twists.values[:] = twist
        analysis = po.ReducedFunctional(wing)
        analysis(analysis.start)
        return float(air.lifts.sum())

    lift_at(ANGLE * (WEIGHT / 2 / lift_at(0.0) - 1))


def _chord(spanwise: Array) -> Array:
    return CHORDS[0] + (CHORDS[1] - CHORDS[0]) * spanwise


def within_wing(shares: Array) -> Array:
    """Points of the box, from their shares of its width, span and depth."""
    across, along, up = shares.T
    x = planform(SPARS[0] + np.ptp(SPARS) * across, along)
    return np.column_stack([x, HALF_SPAN * along, (up - 0.5) * DEPTH * _chord(along)])


def _hats(knots: Array, places: Array) -> scipy.sparse.csr_array:
    """Linear interpolation, which goes on straight beyond the ends."""
    return BSpline.design_matrix(places, np.pad(knots, 1, "edge"), 1, extrapolate=True)
