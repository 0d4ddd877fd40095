"""What pdeopt needs of UFL beyond its form language: the inner parts that walk expressions."""

from collections.abc import Iterator
from typing import Any

import ufl
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.domain import extract_domains

type _Expression = Any


class Rewriter(MultiFunction):
    """Rewrites an expression, from its leaves up.

    A subclass has a method for each type of node that it changes, such as `sqrt` or `grad`. That
    takes the node and its rewritten operands.
    """

    expr = MultiFunction.reuse_if_untouched

    def rewritten(self, expression: _Expression) -> _Expression:
        """The new expression."""
        return map_expr_dag(self, expression)


class MeasureCopy(ufl.Measure):
    """A base for measures that behave differently, but start as a copy of a plain one."""

    def __init__(self, measure: ufl.Measure) -> None:
        super().__init__(
            measure.integral_type(),
            measure.ufl_domain(),
            measure.subdomain_id(),
            measure.metadata(),
            measure.subdomain_data(),
            measure.intersect_measures() or None,
        )


def terminals(value: object) -> Iterator[_Expression]:
    """Each leaf of an expression, once. Whatever is no expression has none."""
    if isinstance(value, ufl.classes.Expr):
        yield from traverse_unique_terminals(value)


def domains(expression: _Expression) -> tuple[ufl.Mesh, ...]:
    """The domains on which an expression's leaves lie."""
    return tuple(extract_domains(expression))


def value_shape(element: Any, domain: ufl.Mesh) -> tuple[int, ...]:
    """The shape of an element's values on a domain. Only a space knows it, not the element."""
    return element.pullback.physical_value_shape(element, domain)


def restricted_at_leaves(integrand: _Expression) -> _Expression:
    """The integrand of a `dS`, with "+" and "-" moved to its leaves and dropped from Constants."""
    return apply_restrictions(integrand)


def require_multilinear(form: ufl.Form, refusal: Exception) -> None:
    """Raise `refusal` unless each term is linear in each of the form's arguments.

    FFCx would find this on one rank alone, and leave the others waiting.
    """
    try:
        check_form_arity(remove_complex_nodes(form), form.arguments())
    except ArityMismatch as error:
        raise refusal from error


def custom_rule(points: Any, weights: Any) -> dict[str, object]:
    """The metadata of a measure that FFCx integrates by this quadrature rule."""
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}
