"""The one protocol between the methods and whatever solves the state equation.

A Model states the problem

    minimise f(x, u)  subject to  R(x, u) = 0,  x within its bounds,  c(x, u) within its limits,

in the control x and the state u, by the operations of Table 4.1 in Dener, "A modular matrix-free
approach to multidisciplinary design optimization". Vectors are NumPy arrays of the entries this
rank owns, in the user's units. Every operation is collective.

What only some models offer is not part of this protocol: see `pdeopt.core.abilities`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from pdeopt.core.box import Box, Pair
from pdeopt.linalg.layout import Apply, Array
from pdeopt.linalg.sparse import Operator

type HessianProduct = Callable[[Array, Array], tuple[Array, Array]]

_LEFT_OUT: Any = None  # Only in a user's own model, whose gaps are filled before a method sees it.


@dataclass
class Counts:
    """The work done so far. The first three concern the state equation of the full model."""

    state_solves: int = 0
    linear_solves: int = 0
    factorizations: int = 0
    hessian_products: int = 0
    krylov_iterations: int = 0
    kkt_factorizations: int = 0
    augmented_solves: int = 0
    augmented_iterations: int = 0


@dataclass(frozen=True)
class Hessian:
    """The second partial derivatives of a Lagrangian. A block that is left out is zero."""

    xx: Operator = _LEFT_OUT
    xu: Operator = _LEFT_OUT
    uu: Operator = _LEFT_OUT

    def __call__(self, dx: Array, du: Array) -> tuple[Array, Array]:
        """The product with a change of control and state."""
        return self.xx @ dx + self.xu @ du, self.xu.T @ dx + self.uu @ du


@dataclass(frozen=True, kw_only=True)
class Linearization:
    """A Model's partial derivatives at one point (x, u). One that is left out is zero.

    An operator is anything with `A @ v` and `A.T @ w`, such as a SciPy LinearOperator. If all of
    them are matrices, those of the Hessian too, the methods may factor the KKT matrix.

    Attributes:
        objective_x: ∂f/∂x. The next five are named in the same way.
        solve: Gives (∂R/∂u)⁻¹ b.
        solve_transposed: Gives (∂R/∂u)⁻ᵀ b.
        cycle: A cheap, fixed, linear approximation of `solve`, such as one multigrid cycle, and its
            transpose. It may be left out.
        hessian: Takes (σ, ψ, λ), and gives the second derivative of σ f + ψᵀR + λᵀc: a Hessian, or
            any function from (dx, du) to the two parts of the product. If it is left out, first
            derivatives are differenced, at one call of `linearize` for each product.
    """

    objective_x: Array = _LEFT_OUT
    objective_u: Array = _LEFT_OUT
    residual_x: Operator = _LEFT_OUT
    residual_u: Operator = _LEFT_OUT
    constraints_x: Operator = _LEFT_OUT
    constraints_u: Operator = _LEFT_OUT
    solve: Apply = _LEFT_OUT
    solve_transposed: Apply = _LEFT_OUT
    cycle: tuple[Apply, Apply] | None = None
    hessian: Callable[[float, Array, Array], HessianProduct] = _LEFT_OUT

    def gradient(self, weight: float, adjoint: Array, multipliers: Array) -> tuple[Array, Array]:
        """The two partial derivatives of σ f + ψᵀR + λᵀc."""
        by_x = self.residual_x.T @ adjoint + self.constraints_x.T @ multipliers
        by_u = self.residual_u.T @ adjoint + self.constraints_u.T @ multipliers
        return weight * self.objective_x + by_x, weight * self.objective_u + by_u


type Linearize = Callable[[Array, Array], Linearization]


class Model(ABC):
    """A problem as the methods see it. Subclass it to plug in a solver of your own.

    Args:
        start: This rank's entries of the control to start from.
        bounds: (lower, upper) for the control: arrays, numbers or None.
        limits: (lower, upper) for the constraints. At least one is an array, which gives their
            number. Equal limits make an equality.
        weights: The volume that each entry of the control stands for. Give it if the control is a
            field: the entries then share a unit, and iteration counts do not depend on the mesh.
        constraint_weights: The same for the constraints.
        comm: The ranks that share the vectors.

    Attributes:
        counts: The work done. A Model may add its factorizations and its own linear solves.
        may_factor: Set it to False on a model of your own to keep the methods to products.
    """

    start: Array
    bounds: Box
    limits: Box
    counts: Counts
    may_factor = True

    def __init__(
        self,
        *,
        start: ArrayLike,
        bounds: Pair = (None, None),
        limits: Pair = ((), ()),
        weights: ArrayLike | None = None,
        constraint_weights: ArrayLike | None = None,
        comm: MPI.Comm = MPI.COMM_SELF,
    ) -> None:
        self.start = np.array(start, dtype=float, ndmin=1)
        self.bounds = Box.of("bounds", bounds, weights, comm, size=len(self.start))
        self.limits = Box.of("limits", limits, constraint_weights, comm)
        self.counts = Counts()

    def solve_state(self, x: Array, guess: Array | None) -> Array:
        """The u with R(x, u) = 0, from the state at a nearby control if there is one.

        Raises:
            StateSolveError: If it is not found. The method then takes a shorter step.
        """
        return np.zeros(0)

    @abstractmethod
    def objective(self, x: Array, u: Array) -> float:
        """f(x, u), the same on every rank."""

    def residual(self, x: Array, u: Array) -> Array:
        """R(x, u)."""
        return np.zeros(0)

    def constraints(self, x: Array, u: Array) -> Array:
        """c(x, u)."""
        return np.zeros(0)

    @abstractmethod
    def linearize(self, x: Array, u: Array) -> Linearization:
        """The derivatives at (x, u), where R need not vanish.

        They must stay valid while other points are visited. Many are never solved with, so put off
        a factorization until the first solve.
        """

    def keep(self, x: Array, u: Array | None) -> None:  # noqa: B027
        """Leave this point in the user's own objects. `u` is None if no state was found."""

    def per_constraint(self, values: Array) -> Any:
        """A vector laid out as c, in the shape in which the user stated the constraints."""
        return values

    def data_changed(self) -> bool:
        """Whether the user has changed the problem's data since the last call."""
        return False
