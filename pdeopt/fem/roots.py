"""Roots and norms that have derivatives where their argument vanishes, as in an unloaded cell."""

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from pdeopt.backend.fenicsx.symbolic import Rewriter, domains
from pdeopt.fem.functionals import Expression
from pdeopt.linalg.layout import EPSILON

_NOISE = 1e-11  # A bound on the relative error of the nodal values that a gradient subtracts.


def with_flat_roots(expression: Expression) -> Expression:
    """The expression, with each root constant at zero where its argument is only rounding error.

    Its derivatives there are then 0, which for a norm is the shortest subgradient. Otherwise they
    would be 0/0, or so large that a Hessian product would lose all its digits.
    """
    return _FlatRoots().rewritten(expression)


class _FlatRoots(Rewriter):
    """Makes each root and each power below two zero where its argument vanishes."""

    def sqrt(self, _: Expression, argument: Expression) -> Expression:
        return ufl.conditional(_vanishes(argument), 0.0, ufl.sqrt(argument))

    def power(self, _: Expression, base: Expression, exponent: Expression) -> Expression:
        power = base**exponent
        if isinstance(exponent, ufl.classes.ScalarValue):
            is_singular = 0 < float(exponent) < 2 and float(exponent) != 1
            return ufl.conditional(_vanishes(base), 0.0, power) if is_singular else power
        is_singular = ufl.And(ufl.gt(exponent, 0), ufl.lt(exponent, 2))
        at_zero = ufl.conditional(ufl.eq(exponent, 1), base, 0.0)
        return ufl.conditional(ufl.And(is_singular, _vanishes(base)), at_zero, power)


class _NoisyGradients(Rewriter):
    """Adds to each gradient the error that it may have. A rigid motion has no other strain."""

    def grad(self, gradient: Expression) -> Expression:
        (field,) = gradient.ufl_operands
        (domain,) = domains(field)
        size = _length(field) * _length(ufl.JacobianInverse(domain))
        pattern = np.cos(np.arange(np.prod(gradient.ufl_shape))).reshape(gradient.ufl_shape)
        return gradient + _NOISE * size * ufl.as_tensor(pattern.tolist())


def _vanishes(value: Expression) -> Expression:
    plain = expand_derivatives(value)
    noise = abs(_NoisyGradients().rewritten(plain) - plain)
    noise += 16 * EPSILON * _size_of_terms(value)
    return ufl.Or(ufl.eq(value, 0), ufl.lt(abs(value), noise))


def _size_of_terms(value: Expression) -> Expression:
    """What a scalar would be if none of its terms cancelled."""
    sizes = map(_size_of_terms, value.ufl_operands)
    if isinstance(value, ufl.classes.Sum):
        return next(sizes) + next(sizes)
    if isinstance(value, ufl.classes.Product):
        return next(sizes) * next(sizes)
    if isinstance(value, ufl.classes.Division):
        return next(sizes) / abs(value.ufl_operands[1])
    return abs(value)


def _length(tensor: Expression) -> Expression:
    return sum(abs(tensor[index]) for index in np.ndindex(tensor.ufl_shape))
