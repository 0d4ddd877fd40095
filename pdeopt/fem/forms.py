"""Symbolic work on UFL forms. Nothing here is compiled or assembled."""

from collections import defaultdict
from collections.abc import Mapping
from weakref import WeakValueDictionary

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_elements
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from pdeopt.core.errors import ProblemError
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
                metadata |= _custom_rule(*element.custom_quadrature())
        return term.reconstruct(metadata=metadata)

    return ufl.Form([pinned(term) for term in terms])


def require_linear_in_test_function(form: ufl.Form, what: str) -> None:
    """The compiler would find this on one rank alone, and leave the others waiting."""
    try:
        check_form_arity(remove_complex_nodes(form), form.arguments())
    except ArityMismatch as error:
        raise ProblemError(
            f"{what} is not linear in the test function: each term needs it once, as a factor."
        ) from error


def nodal_measure(space: fem.FunctionSpace, region: ufl.Measure | None) -> ufl.Measure:
    """A measure that samples each cell at the space's nodes, which share the cell's volume."""
    if space.ufl_element().has_custom_quadrature:
        points, weights = space.ufl_element().custom_quadrature()
    else:
        points = space.element.interpolation_points
        volume = basix.cell.volume(space.mesh.basix_cell())
        weights = np.full(len(points), volume / len(points))
    return (region or ufl.dx)(domain=space.mesh, metadata=_custom_rule(points, weights))


def substituted(form: ufl.Form, stand_ins: Mapping[ufl.Constant, fem.Function]) -> ufl.Form:
    """Put uniform Functions in the place of Constants, by which UFL cannot differentiate."""
    terms = []
    for term in form.integrals():
        integrand, mapping = term.integrand(), stand_ins
        if term.integral_type() == "interior_facet":
            integrand = apply_restrictions(integrand)  # Frees the Constants of their sides.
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


def compilable_pieces(form: ufl.Form) -> list[ufl.Form]:
    """Split a form into pieces of one mesh, and of one set of tags and one rule for each measure.

    DOLFINx demands the first two. FFCx 0.11 accepts several rules, but if one of them has a single
    point, it silently gives the others that point's values.
    """
    pieces: list[tuple[dict[object, object], list[ufl.Integral]]] = []
    for term in form.integrals():
        where = id(term.subdomain_data()), repr(sorted(term.metadata().items()))
        needs: dict[object, object] = {"mesh": id(term.ufl_domain()), term.integral_type(): where}
        for has, terms in pieces:
            if all(has.get(key, value) == value for key, value in needs.items()):
                has.update(needs)
                terms.append(term)
                break
        else:
            pieces.append((needs, [term]))
    return [ufl.Form(terms) for _, terms in pieces]


def _custom_rule(points: np.ndarray, weights: np.ndarray) -> dict[str, object]:
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
