"""Symbolic work on UFL forms. Nothing here is compiled or assembled."""

from collections import defaultdict
from collections.abc import Mapping
from weakref import WeakValueDictionary

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements

from pdeopt.backend.fenicsx.spaces import reference_nodes
from pdeopt.backend.fenicsx.symbolic import custom_rule, restricted_at_leaves
from pdeopt.fem.functionals import Expression

# Each space holds an MPI communicator, so the Problems on a mesh share theirs.
_uniform_spaces: WeakValueDictionary[object, fem.FunctionSpace] = WeakValueDictionary()


def uniform_space(mesh: Mesh, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
    """The functions that take one value on the whole mesh."""
    space = _uniform_spaces.get((id(mesh), shape))
    if mesh.comm.allreduce(space is None):  # The ranks collect a dropped one at different times.
        space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), shape))
        _uniform_spaces[id(mesh), shape] = space
    return space


def with_fixed_quadrature(form: ufl.Form, extra_degree: int = 0) -> ufl.Form:
    """Pin the rules that DOLFINx would choose, so that every derivative inherits them.

    A derivative is exact only if it is integrated by the rule of the form it came from.
    """
    terms = expand_derivatives(form).integrals()
    degrees: dict[tuple[str, object], int] = defaultdict(int)
    for term in terms:
        if term.metadata().get("quadrature_degree", -1) < 0:
            place = term.integral_type(), term.subdomain_id()
            needed = estimate_total_polynomial_degree(term.integrand()) + extra_degree
            degrees[place] = max(degrees[place], needed)

    def pinned(term: ufl.Integral) -> ufl.Integral:
        metadata = dict(term.metadata())
        if metadata.get("quadrature_degree", -1) < 0:
            metadata["quadrature_degree"] = degrees[term.integral_type(), term.subdomain_id()]
        for element in extract_elements(term.integrand()):
            if element.has_custom_quadrature:
                metadata |= custom_rule(*element.custom_quadrature())
        return term.reconstruct(metadata=metadata)

    return ufl.Form([pinned(term) for term in terms])


def nodal_measure(space: fem.FunctionSpace, region: ufl.Measure | None) -> ufl.Measure:
    """A measure that samples each cell at the space's nodes, which share the cell's volume."""
    if space.ufl_element().has_custom_quadrature:
        points, weights = space.ufl_element().custom_quadrature()
    else:
        points = reference_nodes(space)
        volume = basix.cell.volume(space.mesh.basix_cell())
        weights = np.full(len(points), volume / len(points))
    return (region or ufl.dx)(domain=space.mesh, metadata=custom_rule(points, weights))


def substituted(form: ufl.Form, stand_ins: Mapping[ufl.Constant, fem.Function]) -> ufl.Form:
    """Put uniform Functions in the place of Constants, by which UFL cannot differentiate."""
    terms = []
    for term in form.integrals():
        integrand, mapping = term.integrand(), stand_ins
        if term.integral_type() == "interior_facet":
            integrand = restricted_at_leaves(integrand)  # Frees the Constants of their sides.
            mapping = {constant: function("+") for constant, function in stand_ins.items()}
        terms.append(term.reconstruct(ufl.replace(integrand, mapping)))
    return ufl.Form(terms)


def weighted(form: ufl.Form, factor: Expression) -> ufl.Form:
    """The form times a uniform function."""
    return ufl.Form(
        [
            term.reconstruct(
                (factor("+") if term.integral_type() == "interior_facet" else factor)
                * term.integrand()
            )
            for term in form.integrals()
        ]
    )


def derivative(form: ufl.Form, function: fem.Function) -> ufl.Form | None:
    """The derivative, with one more argument; None if it is identically zero."""
    if function not in form.coefficients():
        return None
    direction = ufl.Argument(function.function_space, len(form.arguments()))
    result = expand_derivatives(ufl.derivative(form, function, direction))
    return None if result.empty() else result


def measure_of(term: ufl.Integral) -> ufl.Measure:
    """Where a term is integrated, without its quadrature rule."""
    return ufl.Measure(
        term.integral_type(),
        domain=term.ufl_domain(),
        subdomain_id=term.subdomain_id(),
        subdomain_data=term.subdomain_data(),
    )
