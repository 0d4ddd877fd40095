"""A Model from the arguments of `scipy.optimize.minimize`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from pdeopt.core.abilities.derivatives import DerivativeError
from pdeopt.core.abilities.wrapping import Ability, ExtendedModel
from pdeopt.core.errors import ProblemError
from pdeopt.core.model import Hessian, Linearization, Model
from pdeopt.core.own.differences import Differences, hessian_by_differences, jacobian_by_differences
from pdeopt.linalg.layout import EPSILON, Apply, Array

type Matrix = Any  # An array, a sparse matrix or a LinearOperator.

_SMALL = 50  # Up to this size, a Hessian is worth assembling from its products.
_SCHEMES = (None, False, "2-point", "3-point", "cs")


def from_scipy(
    fun: Callable[..., Any],
    x0: ArrayLike,
    *,
    jac: Callable[..., Any] | bool | str | None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Bounds | Sequence[Sequence[float | None]] | None = None,
    constraints: Any = (),
    args: tuple[Any, ...] = (),
) -> Model:
    """State a problem as for `scipy.optimize.minimize`.

    Jacobians and Hessians may be arrays, sparse matrices or LinearOperators. A derivative that is
    not given as a function is found by differences. Under MPI, each rank solves the whole problem.

    Args:
        fun: The objective, `fun(x, *args)`.
        x0: The start.
        jac: Its gradient, or True if `fun` returns that as well.
        hess: Its Hessian.
        hessp: The product of its Hessian with a vector, `hessp(x, p, *args)`.
        bounds: A `Bounds`, or (lower, upper) for each entry. Equal bounds fix an entry.
        constraints: `LinearConstraint`s, `NonlinearConstraint`s or dicts, or a single one.
        args: Further arguments of `fun`, `jac`, `hess` and `hessp`.
    """
    start, args = np.array(x0, dtype=float, ndmin=1), args if isinstance(args, tuple) else (args,)
    if start.ndim != 1 or start.size == 0 or not np.isfinite(start).all():
        raise ProblemError("x0 must be a vector of finite numbers, without NaN.")
    if not callable(fun):
        raise ProblemError(f"fun must be a function, not {fun!r}.")
    if jac is True:
        both = _remembered(lambda x: fun(x, *args))
        objective = _Function("the objective", lambda x: both(x)[0], lambda x: both(x)[1])
    else:
        objective = _Function("the objective", lambda x: fun(x, *args), _derivative(jac, args))
    if callable(hess):
        objective.hessian = lambda x, weight: weight[0] * _matrix(hess(x, *args))
    elif callable(hessp):
        objective.hessian = lambda x, w: _symmetric(
            len(x), lambda p: w[0] * np.asarray(hessp(x, p, *args))
        )

    if constraints is None or isinstance(
        constraints, Mapping | LinearConstraint | NonlinearConstraint
    ):
        constraints = [constraints] if constraints else []
    functions = [_constraint(f"constraint {n}", given) for n, given in enumerate(constraints)]
    return _SciPyModel(start, _bounds(bounds, len(start)), objective, functions)


@dataclass
class _Function:
    """A vector function with limits. Its Hessian takes x and a weight for each entry."""

    name: str
    values: Callable[[Array], Any]
    jacobian: Callable[[Array], Matrix] | None
    hessian: Callable[[Array, Array], Matrix] | None = None
    limits: tuple[Any, Any] = (-np.inf, np.inf)

    def __call__(self, x: Array) -> Array:
        return np.array(self.values(x.copy()), dtype=float).ravel()


class _SciPyModel(ExtendedModel):
    """A Model without a state."""

    def __init__(
        self,
        start: Array,
        bounds: tuple[Array, Array],
        objective: _Function,
        constraints: Sequence[_Function],
    ) -> None:
        self._objective, self._constraints = objective, constraints
        inside = np.clip(start, *bounds)
        self._sizes = [len(constraint(inside)) for constraint in constraints]
        try:
            pairs = zip(constraints, self._sizes, strict=True)
            limits = [np.broadcast_arrays(*c.limits, np.zeros(size))[:2] for c, size in pairs]
        except ValueError:
            raise ProblemError(
                "A constraint's lb and ub must match its number of values."
            ) from None
        lower, upper = np.hstack([np.empty((2, 0)), *limits])
        super().__init__(start=start, bounds=bounds, limits=(lower, upper))
        # A difference of differences needs a longer step.
        self._differences = Differences(self.bounds, start)
        self._coarse_differences = Differences(self.bounds, start, share=EPSILON ** (1 / 3))

    def objective(self, x: Array, u: Array) -> Any:
        return self._objective(x)

    def constraints(self, x: Array, u: Array) -> Array:
        return np.concatenate([np.empty(0), *(constraint(x) for constraint in self._constraints)])

    def per_constraint(self, values: Array) -> list[Array]:
        return np.split(values, np.cumsum(self._sizes))[:-1]

    def linearize(self, x: Array, u: Array) -> Linearization:
        jacobians = [
            self._jacobian(c, size, x)
            for c, size in zip(self._constraints, self._sizes, strict=True)
        ]
        return Linearization(
            objective_x=self._jacobian(self._objective, 1, x).T @ np.ones(1),
            constraints_x=_stacked(jacobians, len(x)),
            hessian=partial(self._hessian, x),
        )

    def abilities(self) -> Sequence[Ability]:
        is_exact = all(f.jacobian is not None for f in (self._objective, *self._constraints))
        return [] if is_exact else [DerivativeError(self._error)]

    def _error(self, x: Array, u: Array, weight: float, multipliers: Array) -> Array:
        functions = [self._objective, *self._constraints]
        weights = [np.array([abs(weight)]), *self.per_constraint(np.abs(multipliers))]
        errors = [
            weight @ jacobian_by_differences(function, x, self.bounds).errors
            for function, weight in zip(functions, weights, strict=True)
            if function.jacobian is None
        ]
        return np.sum(errors, axis=0)

    def _jacobian(self, function: _Function, rows: int, x: Array) -> Matrix:
        if function.jacobian is None:
            return jacobian_by_differences(function, x, self.bounds).values
        jacobian = _matrix(function.jacobian(x.copy()))
        if jacobian.shape != (rows, len(x)):
            raise ProblemError(
                f"The derivative of {function.name} must have the shape {rows, len(x)}, "
                f"not {jacobian.shape}."
            )
        return jacobian

    def _hessian(self, x: Array, weight: float, _: Array, multipliers: Array) -> Hessian:
        functions = [self._objective, *self._constraints]
        weights = [np.array([weight]), *self.per_constraint(multipliers)]
        terms = [self._weighted_hessian(f, w, x) for f, w in zip(functions, weights, strict=True)]
        for function, term in zip(functions, terms, strict=True):
            if term.shape != (len(x), len(x)):
                raise ProblemError(f"The Hessian of {function.name} has the shape {term.shape}.")
        if len(x) <= _SMALL:
            return Hessian(np.sum([term @ np.eye(len(x)) for term in terms], axis=0))
        if any(isinstance(term, LinearOperator) for term in terms):
            return Hessian(reduce(add, map(aslinearoperator, terms)))
        return Hessian(_sum_in_pattern(terms))

    def _weighted_hessian(self, function: _Function, weights: Array, x: Array) -> Matrix:
        if function.hessian is not None:
            return _matrix(function.hessian(x.copy(), weights))
        if function.jacobian is None and len(x) <= _SMALL:
            return hessian_by_differences(lambda x: weights[None] @ function(x), x, self.bounds)

        def gradient(x: Array, u: Array) -> tuple[Array, Array]:
            return self._jacobian(function, len(weights), x).T @ weights, u

        differences = self._differences if function.jacobian else self._coarse_differences
        product = differences.at(gradient, x, np.zeros(0))
        return _symmetric(len(x), lambda p: product(p * self.bounds.is_free, np.zeros(0))[0])


def _constraint(name: str, given: Any) -> _Function:
    if np.any(getattr(given, "keep_feasible", False)):
        raise ProblemError(
            f"{name.capitalize()} has keep_feasible=True, but the methods keep only to bounds, and "
            "may evaluate the functions beyond a constraint's limits. State it as a bound, or let "
            "the functions return NaN there, which shortens the step."
        )
    if isinstance(given, LinearConstraint):
        matrix = _matrix(given.A)

        def product(x: Array) -> Array:
            if matrix.shape[1] != len(x):
                raise ProblemError(f"The matrix of {name} needs {len(x)} columns, as x0 has.")
            return matrix @ x

        def zero(x: Array, _: Array) -> Matrix:
            return scipy.sparse.csr_array((len(x), len(x)))

        return _Function(name, product, lambda _: matrix, zero, (given.lb, given.ub))
    if isinstance(given, NonlinearConstraint):
        hessian = given.hess if callable(given.hess) else None
        return _Function(name, given.fun, _derivative(given.jac, ()), hessian, (given.lb, given.ub))
    if isinstance(given, Mapping) and callable(given.get("fun")):
        args, kind = given.get("args", ()), str(given.get("type")).lower()
        if kind in ("eq", "ineq"):
            limits = (0.0, 0.0 if kind == "eq" else np.inf)
            jacobian = _derivative(given.get("jac"), args)
            return _Function(name, lambda x: given["fun"](x, *args), jacobian, None, limits)
    raise ProblemError(
        f"{name.capitalize()} must be a LinearConstraint, a NonlinearConstraint, or a dict with a "
        "function 'fun' and the 'type' 'eq' or 'ineq'."
    )


def _derivative(given: Any, args: Sequence[Any]) -> Callable[[Array], Matrix] | None:
    if callable(given):
        return lambda x: given(x, *args)
    if not isinstance(given, str | bool | None) or given not in _SCHEMES:
        raise ProblemError(
            f"A `jac` must be a function, or '3-point' for differences, not {given!r}."
        )
    return None


def _bounds(bounds: Any, size: int) -> tuple[Array, Array]:
    try:
        if bounds is None or isinstance(bounds, Bounds):
            pair = (-np.inf, np.inf) if bounds is None else (bounds.lb, bounds.ub)
        else:
            lower, upper = zip(*bounds, strict=True)
            pair = (
                [-np.inf if b is None else b for b in lower],
                [np.inf if b is None else b for b in upper],
            )
        return np.broadcast_to(np.array(pair[0], float), size), np.broadcast_to(
            np.array(pair[1], float), size
        )
    except (TypeError, ValueError):
        raise ProblemError(f"`bounds` must be a Bounds or {size} pairs (lower, upper).") from None


def _remembered(function: Apply) -> Apply:
    last: dict[bytes, Any] = {}

    def remembering(x: Array) -> Any:
        if (key := x.tobytes()) not in last:
            last.clear()
            last[key] = function(x)
        return last[key]

    return remembering


def _matrix(given: Any) -> Matrix:
    if isinstance(given, LinearOperator):
        return given
    return (
        scipy.sparse.csr_array(given)
        if scipy.sparse.issparse(given)
        else np.array(given, float, ndmin=2)
    )


def _symmetric(size: int, product: Apply) -> LinearOperator:
    def flat(p: Array) -> Array:
        return product(np.ravel(p))

    return LinearOperator((size, size), matvec=flat, rmatvec=flat, dtype=float)


def _stacked(blocks: Sequence[Matrix], columns: int) -> Matrix:
    if not any(isinstance(block, LinearOperator) for block in blocks):
        return scipy.sparse.vstack(
            [scipy.sparse.coo_array((0, columns)), *map(_whole_pattern, blocks)], "csr"
        )
    edges = np.cumsum([block.shape[0] for block in blocks])
    return LinearOperator(
        (edges[-1], columns),
        matvec=lambda v: np.concatenate([block @ v for block in blocks]),
        rmatvec=lambda w: sum(
            b.T @ part for b, part in zip(blocks, np.split(w, edges[:-1]), strict=True)
        ),
        dtype=float,
    )


def _sum_in_pattern(terms: Sequence[Matrix]) -> Matrix:
    """The sum, with zeros kept, so that its pattern does not depend on the weights."""
    parts = [_whole_pattern(term) for term in terms]
    entries, places = np.concatenate([p.data for p in parts]), np.hstack([p.coords for p in parts])
    return scipy.sparse.csr_array((entries, tuple(places)), shape=terms[0].shape)


def _whole_pattern(matrix: Matrix) -> scipy.sparse.coo_array:
    if scipy.sparse.issparse(matrix):
        return scipy.sparse.coo_array(matrix)
    return scipy.sparse.coo_array(
        (matrix.ravel(), np.indices(matrix.shape).reshape(2, -1)), matrix.shape
    )
