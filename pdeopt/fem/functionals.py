"""What users write objectives and constraints with: `Integral` and `Pointwise`."""

import numbers
import operator
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.backend.fenicsx.spaces import is_nodal
from pdeopt.core.errors import ProblemError

type Expression = Any  # A UFL expression or a number.


@dataclass(frozen=True, eq=False)
class Constraint:
    """A quantity between two limits, as made by `<=`, `>=` or `==`.

    Attributes:
        limit: The limit as it was given. Unless it is a number, the quantity has it subtracted.
        unrelaxed: What a relaxed constraint stands for, and a check reads in its place.
    """

    quantity: "Integral | Pointwise"
    lower: float
    upper: float
    limit: Any = None
    unrelaxed: "Constraint | None" = None

    def __bool__(self) -> NoReturn:
        """Refuse `a <= quantity <= b`, of which Python would keep only the second half."""
        raise ProblemError(
            "A constraint has no truth value. Write `a <= quantity <= b` as two constraints."
        )


class _Comparable(ABC):
    """Comparisons make constraints."""

    __array_priority__ = 1.0  # A NumPy value on the left leaves the operation to this class.

    @abstractmethod
    def _against(self, limit: Any) -> tuple["Integral | Pointwise", float]:
        """A quantity and a number that compare as this quantity and the limit do."""

    def __le__(self, limit: Any) -> Constraint:
        quantity, upper = self._against(_unwrapped(limit))
        return Constraint(quantity, -np.inf, upper, limit)

    def __ge__(self, limit: Any) -> Constraint:
        quantity, lower = self._against(_unwrapped(limit))
        return Constraint(quantity, lower, np.inf, limit)

    def __eq__(self, limit: object) -> Constraint:  # type: ignore[override]
        quantity, value = self._against(_unwrapped(limit))
        return Constraint(quantity, value, value, limit)

    def __lt__(self, limit: Any) -> NoReturn:
        raise ProblemError("A strict inequality has no optimum on its limit. Use <= or >=.")

    __gt__ = __lt__
    __hash__ = object.__hash__


class Integral(_Comparable):
    """A scalar: the value of a 0-form, or a smooth function of several.

    Integrals combine with each other, with numbers and with Constants through `+ - * / **`,
    `exp` and `log`. Comparing one with `<=`, `>=` or `==` makes a constraint.

    Args:
        form: A 0-form, or a combination of Integrals that is to get a name.
        name: What the output calls it. It stays when a number or a Constant scales or shifts the
            value. Any other combination of named Integrals is called by its formula.
    """

    # The value is ∫form + rest. In `rest`, each key of `inner` stands for the value of a form.
    form: ufl.Form | None
    rest: Expression
    inner: dict[ufl.Constant, ufl.Form]
    name: str | None

    def __init__(self, form: "ufl.Form | Integral", *, name: str | None = None) -> None:
        if name is not None and not isinstance(name, str):
            raise ProblemError(f"The name of an Integral must be a text, not {name!r}.")
        if isinstance(form, Integral):
            self.form, self.rest, self.inner = form.form, form.rest, form.inner
            self.name = name or form.name
        else:
            require_rank(form, 0, "The form of an Integral")
            self.form, self.rest, self.inner, self.name = form, 0.0, {}, name

    def exp(self) -> "Integral":
        """The exponential."""
        return _apply(ufl.exp, self)._called(self.name and f"exp({self.name})")

    def log(self) -> "Integral":
        """The natural logarithm."""
        return _apply(ufl.ln, self)._called(self.name and f"log({self.name})")

    def sqrt(self) -> "Integral":
        """The square root."""
        return _apply(ufl.sqrt, self)._called(self.name and f"sqrt({self.name})")

    def __add__(self, other: Any) -> "Integral":
        other = as_integral(other)
        forms = [form for form in (self.form, other.form) if form is not None]
        total = _combined(sum(forms) or None, self.rest + other.rest, self.inner | other.inner)
        return total._called(_name_of(self, "+", other))

    def __mul__(self, other: Any) -> "Integral":
        other = as_integral(other)
        if self._is_plain:
            form = other.form and _times(self.rest, other.form)
            return _combined(form, self.rest * other.rest, other.inner)._called(other.name)
        if other._is_plain:
            return other * self
        return _apply(operator.mul, self, other)._called(_name_of(self, "*", other))

    def __truediv__(self, other: Any) -> "Integral":
        other = as_integral(other)
        return (self * other**-1)._called(_name_of(self, "/", other))

    def __pow__(self, other: Any) -> "Integral":
        other = as_integral(other)
        return _apply(operator.pow, self, other)._called(_name_of(self, "**", other))

    def __pos__(self) -> "Integral":
        return self

    def __neg__(self) -> "Integral":
        return self * -1.0

    def __sub__(self, other: Any) -> "Integral":
        other = as_integral(other)
        return (self + -other)._called(_name_of(self, "-", other))

    def __rsub__(self, other: Any) -> "Integral":
        return as_integral(other) - self

    def __rtruediv__(self, other: Any) -> "Integral":
        return as_integral(other) / self

    def __rpow__(self, other: Any) -> "Integral":
        return as_integral(other) ** self

    __radd__ = __add__
    __rmul__ = __mul__

    def _against(self, limit: Any) -> tuple["Integral", float]:
        difference, is_number = self - limit, isinstance(limit, numbers.Real)
        name = self.name if is_number else _less_its_limit(self.name)
        if isinstance(difference.rest, numbers.Real):
            return _combined(difference.form, 0.0, {})._called(name), -float(difference.rest)
        return (self, float(limit)) if is_number else (difference._called(name), 0.0)

    def _called(self, name: str | None) -> "Integral":
        """Name an Integral that has just been made."""
        self.name = name
        return self

    @property
    def _is_plain(self) -> bool:
        return self.form is None and not self.inner

    @cached_property
    def without_form(self) -> "Integral":
        """The same value, with a symbol standing for the form."""
        if self.form is None:
            return self
        symbol = ufl.Constant(self.form.ufl_domains()[0])
        return _combined(None, symbol + self.rest, self.inner | {symbol: self.form})


def exp(value: Integral) -> Integral:
    """The exponential of an Integral."""
    return as_integral(value).exp()


def log(value: Integral) -> Integral:
    """The natural logarithm of an Integral."""
    return as_integral(value).log()


class Pointwise(_Comparable):
    """The values of an expression at the nodes of a space. Compare it to make a constraint.

    The nodes are cell midpoints for DG0 and vertices for P1. Where an expression jumps at a node,
    its value is the mean over the cells around, weighted by their size.

    Args:
        expression: A UFL expression of the space's shape.
        space: A Lagrange, discontinuous Lagrange or quadrature space.
        region: A cell measure such as `dx(2)`, to constrain the nodes of its cells alone.
        name: What the output calls it.
    """

    def __init__(
        self,
        expression: Expression,
        space: fem.FunctionSpace,
        *,
        region: ufl.Measure | None = None,
        name: str | None = None,
    ) -> None:
        if not isinstance(expression, ufl.core.expr.Expr):
            raise ProblemError(
                f"Pointwise takes a UFL expression, not a {type(expression).__name__}. "
                "For a form, use Integral."
            )
        if isinstance(expression, ufl.classes.Condition):
            raise ProblemError("Compare outside the brackets: Pointwise(u, space) <= limit.")
        if ufl.algorithms.extract_arguments(expression):
            raise ProblemError("A Pointwise expression cannot hold a test or trial function.")
        if not isinstance(space, fem.FunctionSpace) or not is_nodal(space) or space.component():
            raise ProblemError(
                "Pointwise needs a Lagrange, DG or quadrature space of its own: "
                "`fem.functionspace(mesh, ('DG', 0))` gives one value in each cell."
            )
        if expression.ufl_shape != space.value_shape:
            raise ProblemError(
                f"The Pointwise expression has shape {expression.ufl_shape}, "
                f"but its space has shape {space.value_shape}."
            )
        if region is not None and not (
            isinstance(region, ufl.Measure) and region.integral_type() == "cell"
        ):
            raise ProblemError("The region of a Pointwise must be a cell measure, such as dx(2).")
        self.expression, self.space, self.region, self.name = expression, space, region, name

    def _against(self, limit: Any) -> tuple["Pointwise", float]:
        if isinstance(limit, numbers.Real):
            return self, float(limit)
        if isinstance(limit, tuple | list | np.ndarray) and np.size(limit):
            limit = ufl.as_tensor(np.asarray(limit).tolist())
        limit = limit.expression if isinstance(limit, Pointwise) else limit
        if getattr(limit, "ufl_shape", None) != self.expression.ufl_shape:
            raise ProblemError(
                "The limit of a Pointwise must be a number, or an array or expression of its shape."
            )
        name = _less_its_limit(self.name)
        return Pointwise(self.expression - limit, self.space, region=self.region, name=name), 0.0


def require_rank(form: object, rank: int, what: str) -> None:
    """Raise a ProblemError unless `form` is a UFL form with `rank` arguments."""
    if not isinstance(form, ufl.Form) or form.empty():
        hint = " Multiply it by a measure, such as dx." if hasattr(form, "ufl_shape") else ""
        found = "an empty one" if isinstance(form, ufl.Form) else f"a {type(form).__name__}"
        raise ProblemError(f"{what} must be a UFL form of rank {rank}, but is {found}.{hint}")
    for integral in form.integrals():
        found_rank = len(ufl.algorithms.extract_arguments(integral.integrand()))
        if found_rank != rank:
            remedy = (
                "It can hold no test or trial function.",
                (
                    "Every term needs the test function, and the state in place of a trial "
                    "function, as in ufl.action(a, state) - L."
                ),
                "Every term needs a test and a trial function.",
            )[rank]
            raise ProblemError(
                f"{what} must be a form of rank {rank}, but has a term of rank {found_rank}. "
                + remedy
            )


def as_integral(value: Any) -> Integral:
    """An Integral from itself, a 0-form, a number or a scalar expression of Constants."""
    if isinstance(value, Integral):
        return value
    if isinstance(value := _unwrapped(value), numbers.Real):
        if np.isnan(float(value)):
            raise ProblemError("An Integral cannot be combined or compared with NaN.")
        return _combined(None, float(value), {})
    if is_uniform_scalar(value):
        return _combined(None, value, {})
    if isinstance(value, ufl.Form):
        return Integral(value)
    raise ProblemError(
        "An Integral combines with numbers, scalar Constants, 0-forms and other Integrals, "
        f"not with a {type(value).__name__}."
    )


def is_uniform_scalar(value: object) -> bool:
    """Whether this is a scalar UFL expression that does not vary in space."""
    return (
        isinstance(value, ufl.core.expr.Expr)
        and value.ufl_shape == ()
        and not ufl.algorithms.extract_type(
            value, (ufl.classes.FormArgument, ufl.classes.GeometricQuantity)
        )
    )


def _unwrapped(value: Any) -> Any:
    """The number in an array without axes, such as a Constant's `value`."""
    return value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value


def _combined(
    form: ufl.Form | None, rest: Expression, inner: dict[ufl.Constant, ufl.Form]
) -> Integral:
    integral = object.__new__(Integral)
    is_literal = isinstance(rest, ufl.classes.ScalarValue | ufl.classes.Zero)
    integral.form, integral.rest, integral.inner = form, float(rest) if is_literal else rest, inner
    return integral._called(None)


def _name_of(left: Integral, sign: str, right: Integral) -> str | None:
    """Of the result of an operation. None if an Integral in it has no name."""
    if right._is_plain and sign != "**":
        return left.name
    if left._is_plain and sign in ("+", "*"):
        return right.name
    first, second = (
        f"{each.rest:g}" if each._is_plain and isinstance(each.rest, float) else each.name
        for each in (left, right)
    )
    if not (first and second and (left.name or right.name)):
        return None
    if sign != "+":
        first, second = first if sign == "-" else _bracketed(first), _bracketed(second)
    return f"{first} {sign} {second}"


def _bracketed(name: str) -> str:
    return f"({name})" if re.search(r" [-+*/]+ ", name) else name


def _less_its_limit(name: str | None) -> str | None:
    return name and f"{name} minus its limit"


def _apply(function: Callable[..., Expression], *operands: Integral) -> Integral:
    symbolic = [operand.without_form for operand in operands]
    inner = {symbol: form for part in symbolic for symbol, form in part.inner.items()}
    return _combined(None, function(*(part.rest for part in symbolic)), inner)


def _times(factor: Expression, form: ufl.Form) -> ufl.Form:
    return ufl.Form([term.reconstruct(factor * term.integrand()) for term in form.integrals()])
