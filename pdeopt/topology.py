"""UFL pieces for topology optimization by a density. See docs/topology.md."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

from mpi4py import MPI  # noqa: F401  A script may import this first, and DOLFINx needs it.

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from pdeopt.backend.fenicsx.spaces import cell_nodes, is_nodal, sum_over_ranks
from pdeopt.core.errors import ProblemError, together
from pdeopt.fem.filters import FilterResidual
from pdeopt.fem.forms import nodal_measure
from pdeopt.fem.functionals import Expression
from pdeopt.linalg.layout import Array, Mask

__all__ = ["heaviside", "helmholtz_filter", "passive", "simp", "total_variation"]

type Region = Callable[[Array], Mask] | ArrayLike | None


def simp(density: Expression, penalty: Expression = 3, *, void: Expression = 1e-6) -> Expression:
    """The stiffness as a share of the solid's: `void` at density 0, and 1 at density 1.

    This is the modified law of Sigmund, "Morphology-based black and white filters for topology
    optimization". A Constant as `penalty` can be raised by `continuation`.
    """
    _require(penalty, "penalty", lambda value: value >= 1, "at least 1")
    _require(void, "void", lambda value: 0 <= value < 1, "in [0, 1)")
    if not (isinstance(penalty, Real) and float(penalty).is_integer()):
        # A fractional power has no value below zero, and its derivatives have none at zero.
        density = ufl.max_value(density, 1e-12)
    return void + (1 - void) * density**penalty


def heaviside(density: Expression, sharpness: Expression, *, level: Expression = 0.5) -> Expression:
    """A smooth step at `level` that keeps 0 and 1, and grows sharper with `sharpness`.

    See Wang, Lazarov and Sigmund, "On projection methods, convergence and robust formulations in
    topology optimization".
    """
    _require(sharpness, "sharpness", lambda value: value > 0, "positive")
    _require(level, "level", lambda value: 0 <= value <= 1, "in [0, 1]")
    below, above = _tanh(sharpness * level), _tanh(sharpness * (1 - level))
    return (below + _tanh(sharpness * (density - level))) / (below + above)


def helmholtz_filter(density: Expression, filtered: fem.Function, radius: Expression) -> ufl.Form:
    """The residual that makes the state `filtered` a local mean of `density`, of the same volume.

    `radius` is that of the conic filter of like effect. See Lazarov and Sigmund, "Filters in
    topology optimization based on Helmholtz-type differential equations".
    """
    _require(radius, "radius", lambda value: value > 0, "positive")
    if not isinstance(filtered, fem.Function) or filtered.ufl_element() not in ufl.H1:
        raise ProblemError("`filtered` must be a Function in a continuous space, such as P1.")
    space = filtered.function_space
    test, dx = ufl.TestFunction(space), ufl.dx(space.mesh)
    # Without lumping, a radius near the cell size would carry the mean outside [0, 1].
    lumped = nodal_measure(space, None) if space.ufl_element().degree == 1 else dx
    diffusion = radius**2 / 12 * ufl.inner(ufl.grad(filtered), ufl.grad(test)) * dx
    return FilterResidual((diffusion + ufl.inner(filtered - density, test) * lumped).integrals())


def total_variation(density: fem.Function, smoothing: Expression) -> ufl.Form:
    """∫ √(|∇density|² + smoothing²) − smoothing: the perimeter, for a density of 0 and 1.

    `smoothing` is the slope below which the penalty turns quadratic. For a cellwise density the
    slope is the jump over the distance between the midpoints of two cells.
    """
    _require(smoothing, "smoothing", lambda value: value > 0, "positive")
    if not isinstance(density, fem.Function):
        raise ProblemError(f"`density` must be a fem.Function, not a {type(density).__name__}.")
    mesh, element = density.function_space.mesh, density.ufl_element()

    def length(slope: Expression, least: Expression) -> Expression:
        return ufl.sqrt(ufl.inner(slope, slope) + least**2) - least

    if element in ufl.H1:
        return length(ufl.grad(density), smoothing) * ufl.dx(mesh, degree=2 * element.degree)
    if element.embedded_superdegree > 0:
        raise ProblemError("`total_variation` takes a continuous or a cellwise constant density.")
    distance = ufl.avg(ufl.MinCellEdgeLength(mesh))
    return length(ufl.jump(density), smoothing * distance) * ufl.dS(mesh, degree=0)


def passive(
    density: fem.Function,
    *,
    solid: Region = None,
    void: Region = None,
    bounds: tuple[float, float] = (0.0, 1.0),
) -> tuple[fem.Function, fem.Function]:
    """Bounds that hold a density at its greatest in one region and at its least in another.

    A region is an array of cells, such as `tags.find(2)`, or a function from coordinates to
    booleans. Where the two meet, the solid wins. Collective.
    """
    if not isinstance(density, fem.Function) or density.ufl_shape:
        raise ProblemError("`density` must be a scalar fem.Function.")
    space = density.function_space
    if not is_nodal(space):
        raise ProblemError("`passive` needs a density in a Lagrange or DG space.")
    is_solid, is_void = _marked(space, solid, "solid"), _marked(space, void, "void")
    lower, upper = fem.Function(space), fem.Function(space)
    lower.x.array[:] = np.where(is_solid, bounds[1], bounds[0])
    upper.x.array[:] = np.where(is_void & ~is_solid, *bounds)
    return lower, upper


def _marked(space: fem.FunctionSpace, region: Region, name: str) -> Mask:
    marks, comm = fem.Function(space), space.mesh.comm

    def mark() -> None:
        if callable(region):
            marks.x.array[fem.locate_dofs_geometrical(space, region)] = 1
            return
        cells = np.asarray(region)
        is_valid = cells.dtype.kind in "iu" and np.all((cells >= 0) & (cells < len(dofs)))
        if cells.size and not is_valid:
            raise ProblemError(f"`{name}` must be cell numbers, or a function of the coordinates.")
        marks.x.array[dofs[cells.astype(int)]] = 1

    if region is not None:
        dofs = cell_nodes(space)
        together(comm, mark)
        sum_over_ranks(marks)
        if not comm.allreduce(marks.x.array.sum()):
            raise ProblemError(f"The region `{name}` is empty.")
    return marks.x.array > 0


def _tanh(value: Expression) -> Expression:
    """UFL differentiates its own tanh through cosh, which overflows in a sharp step."""
    return 1 - 2 / (ufl.exp(2 * ufl.min_value(value, 30)) + 1)


def _require(given: Any, name: str, holds: Callable[[float], bool], expected: str) -> None:
    value = given.value.item() if isinstance(given, fem.Constant) and not given.ufl_shape else given
    is_sound = math.isfinite(value) and holds(float(value)) if isinstance(value, Real) else None
    if not (is_sound or isinstance(value, ufl.core.expr.Expr)):
        raise ProblemError(f"`{name}` must be {expected}, not {value!r}.")
