"""A geometry that follows a displacement, by a change of variables in the forms.

The mesh never moves. Each form is rewritten as the integral over the undeformed mesh that has the
value it would have on the deformed one. The displacement is then one more coefficient, and UFL
differentiates by it as by any other.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_arguments,
    extract_coefficients,
)

from pdeopt.backend.fenicsx.meshes import coordinate_element, geometry_nodes, owned_cells
from pdeopt.backend.fenicsx.symbolic import Rewriter, domains, value_shape
from pdeopt.core.errors import ProblemError, StateSolveError
from pdeopt.fem.changes import is_among
from pdeopt.fem.forms import with_fixed_quadrature
from pdeopt.fem.functionals import Expression
from pdeopt.fem.states import State


class Shape:
    """The map x ↦ x + d(x). Collective.

    Args:
        displacement: d, a continuous vector field.
        pdes: The states, each after those that its equation holds.

    Attributes:
        determined_by: The equations that d depends on. They hold on the undeformed mesh.
        known_after: How many of the equations it takes to know d.
    """

    def __init__(self, displacement: Expression, pdes: Sequence[State]) -> None:
        self.displacement, self.mesh = displacement, pdes[-1].function.function_space.mesh
        _check(displacement, self.mesh)
        self._inputs = extract_coefficients(displacement)
        self.determined_by: list[State] = []
        needed = set(self._inputs)
        for pde in reversed(pdes):
            if pde.function in needed:
                self.determined_by.append(pde)
                needed |= set(pde.residual.coefficients())
        self.known_after = max((pdes.index(pde) + 1 for pde in self.determined_by), default=0)

        self._deformed = _Deformed(displacement, self.mesh)
        slope = max(estimate_total_polynomial_degree(expand_derivatives(ufl.grad(displacement))), 0)
        self._degree = slope * self.mesh.topology.dim  # That of the volume's growth.
        cell, lattice = self.mesh.basix_cell(), basix.LatticeType.equispaced
        points = basix.create_lattice(cell, min(self._degree, 4), lattice, True)
        self._growth = fem.Expression(self._deformed.volume, points, self.mesh.comm)

    def form(self, form: ufl.Form) -> ufl.Form:
        """The form on the deformed mesh."""
        volume, area = self._deformed.volume, self._deformed.area
        factors = {"cell": volume, "exterior_facet": area, "interior_facet": area("+")}
        terms = []
        for term in with_fixed_quadrature(form, extra_degree=self._degree).integrals():
            self._require_own_mesh(term.ufl_domain())
            factor = factors.get(term.integral_type(), 1.0)
            terms.append(term.reconstruct(factor * self.expression(term.integrand())))
        return ufl.Form(terms)

    def expression(self, expression: Expression) -> Expression:
        """Its value at the point to which each point of the mesh has moved."""
        for domain in domains(expression):
            self._require_own_mesh(domain)
        return self._deformed.rewritten(expand_derivatives(expression))

    def copies(self, control: fem.Function) -> bool:
        """Whether a control is part of the displacement or of its boundary values. Collective."""
        arrays = [f.x.array for f in self._inputs]
        arrays += [array for pde in self.determined_by for array in pde.dirichlet.data()]
        return bool(self.mesh.comm.allreduce(is_among(control.x.array, arrays)))

    def require_valid(self) -> None:
        """Raise StateSolveError if the Functions' present values turn a cell inside out."""
        mesh = self.mesh
        is_inverted = ~(self._growth.eval(mesh, owned_cells(mesh)) > 0).all(axis=1)
        if count := mesh.comm.allreduce(int(is_inverted.sum())):
            raise StateSolveError(f"the shape turns {count} of the mesh's cells inside out")

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Move the mesh's nodes for a while, for output."""
        mesh, geometry = self.mesh, self.mesh.geometry
        nodes, undeformed = geometry_nodes(mesh), geometry.x.copy()
        points = coordinate_element(mesh).points
        at_nodes = fem.Expression(self.displacement, points, mesh.comm)
        moves = at_nodes.eval(mesh, np.arange(len(nodes), dtype=np.int32))
        geometry.x[nodes, : geometry.dim] += moves.reshape(*nodes.shape, geometry.dim)
        try:
            yield
        finally:
            geometry.x[:] = undeformed

    def _require_own_mesh(self, domain: ufl.Mesh) -> None:
        if domain is not self.mesh.ufl_domain():
            raise ProblemError(
                "A form lies on another mesh than `shape`, and would not move with it. Put every "
                "Function on that mesh: a control acts only where the forms hold it."
            )


class _Deformed(Rewriter):
    """Pulls an expression on the deformed mesh back to the undeformed one.

    Attributes:
        volume: The growth of a cell's volume.
        area: That of a facet's area, by Nanson's formula.
    """

    def __init__(self, displacement: Expression, mesh: Mesh) -> None:
        super().__init__()
        domain = mesh.ufl_domain()
        self._displacement, identity = displacement, ufl.Identity(len(displacement))
        if mesh.topology.dim == len(displacement):
            self._stretch = identity + ufl.grad(displacement)
            self._inverse, self.volume = ufl.inv(self._stretch), ufl.det(self._stretch)
        else:  # Only the tangent plane is mapped.
            tangential = ufl.Jacobian(domain) * ufl.JacobianInverse(domain)
            self._stretch = tangential + ufl.grad(displacement)
            metric = self._stretch.T * self._stretch + identity - tangential
            self._inverse, self.volume = (
                ufl.inv(metric) * self._stretch.T,
                ufl.sqrt(ufl.det(metric)),
            )
        self._normal = self._inverse.T * ufl.FacetNormal(domain)
        self.area = self.volume * _length(self._normal)

    def spatial_coordinate(self, x: Any) -> Expression:
        return x + self._displacement

    def grad(self, _: Any, operand: Any) -> Expression:
        return ufl.dot(ufl.grad(operand), self._inverse)

    def facet_normal(self, _: Any) -> Expression:
        return self._normal / _length(self._normal)

    def cell_normal(self, normal: Any) -> Expression:
        across = normal - self._stretch * (self._inverse * normal)
        return across / _length(across)

    def jacobian(self, jacobian: Any) -> Expression:
        return self._stretch * jacobian

    def jacobian_inverse(self, inverse: Any) -> Expression:
        return inverse * self._inverse

    def cell_volume(self, volume: Any) -> Expression:
        return self.volume * volume

    jacobian_determinant = cell_volume

    def facet_area(self, area: Any) -> Expression:
        return self.area * area

    def form_argument(self, function: Any) -> Expression:
        """A Function travels with the mesh. A flux or a circulation keeps its value as it goes."""
        element = function.ufl_element()
        if all(leaf.pullback == ufl.identity_pullback for leaf in _leaves(element)):
            return function
        components = [function[index] for index in np.ndindex(function.ufl_shape)]
        moved: list[Expression] = []
        for leaf in _leaves(element):
            size = int(np.prod(value_shape(leaf, domains(function)[0])))
            part = ufl.as_vector(components[len(moved) : len(moved) + size])
            if leaf.pullback == ufl.contravariant_piola:
                part = self._stretch * part / self.volume
            elif leaf.pullback == ufl.covariant_piola:
                part = self._inverse.T * part
            elif leaf.pullback != ufl.identity_pullback:
                raise ProblemError(f"A {leaf.family_name} element cannot follow a `shape`.")
            moved += [part[i] for i in range(size)]
        return ufl.as_vector(moved)


def _leaves(element: Any) -> Iterator[Any]:
    if element.is_mixed:
        for part in element.sub_elements:
            yield from _leaves(part)
    else:
        yield element


def _length(vector: Expression) -> Expression:
    return ufl.sqrt(ufl.dot(vector, vector))


def _check(displacement: Expression, mesh: Mesh) -> None:
    is_field = isinstance(displacement, ufl.core.expr.Expr) and not extract_arguments(displacement)
    if not is_field or domains(displacement) != (mesh.ufl_domain(),):
        raise ProblemError(
            "`shape` must be a displacement: a Function or an expression on the state's mesh."
        )
    if displacement.ufl_shape != (mesh.geometry.dim,):
        raise ProblemError(
            f"`shape` must be a vector of {mesh.geometry.dim} components, but has the shape "
            f"{displacement.ufl_shape}."
        )
    for function in extract_coefficients(displacement):
        if not any(leaf in ufl.H1 for leaf in _leaves(function.ufl_element())):
            raise ProblemError("`shape` must be continuous, or it tears the mesh. Use Lagrange.")
