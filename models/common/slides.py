"""What the examples from Ridzal's slides have in common."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeopt as po

type Place = Callable[[Any], Any]


def everywhere(x: Any) -> Any:
    """All points."""
    return np.full(x.shape[1], True)


def held_at_zero(space: fem.FunctionSpace, place: Place = everywhere) -> fem.DirichletBC:
    """The condition u = 0 on a part of the boundary."""
    side = space.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(space.mesh, side, place)
    return fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, side, facets))


def boundary(domain: mesh.Mesh, place: Place) -> ufl.Measure:
    """The measure of a part of the boundary."""
    side = domain.topology.dim - 1
    tags = mesh.meshtags(domain, side, mesh.locate_entities_boundary(domain, side, place), 1)
    return ufl.Measure("ds", domain, subdomain_data=tags)(1)


def cells(domain: mesh.Mesh, place: Place) -> ufl.Measure:
    """The measure of the cells whose midpoints lie in a region."""
    dim = domain.topology.dim
    index_map = domain.topology.index_map(dim)
    numbers = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    domain.topology.create_connectivity(dim, dim)
    inside = numbers[place(mesh.compute_midpoints(domain, dim, numbers).T)]
    return ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, dim, inside, 1))(1)


def bump(x: Any, centre: tuple[float, float], width: float) -> Any:
    """A Gaussian of height one."""
    return np.exp(-((x[0] - centre[0]) ** 2 + (x[1] - centre[1]) ** 2) / width**2)


def synthesize(problem: po.Problem, data: fem.Function, truths: dict[fem.Function, Place]) -> None:
    """Fill `data` with the state that the true controls give, and go back to the start."""
    state = cast(fem.Function, problem.state)
    starts = [(each, each.x.array.copy()) for each in (state, *truths)]
    for control, truth in truths.items():
        control.interpolate(truth)
    misfit = po.ReducedFunctional(problem)
    misfit(misfit.start)
    data.x.array[:] = state.x.array
    for function, start in starts:
        function.x.array[:] = start
