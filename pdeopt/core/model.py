"""The one protocol between the methods and whatever solves the state equation.

A Model states the problem

    minimise f(x, u)  subject to  R(x, u) = 0,  x within its bounds,  c(x, u) within its limits,

in the control x and the state u, by the operations of Table 4.1 in Dener, "A modular matrix-free
approach to multidisciplinary design optimization". Vectors are NumPy arrays of the entries this
rank owns, in the user's units. Every operation is collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pdeopt.core.box import Box
from pdeopt.core.errors import ProblemError
from pdeopt.linalg.layout import Apply, Array
from pdeopt.linalg.sparse import Operator

type HessianProduct = Callable[[Array, Array], tuple[Array, Array]]


@dataclass
class Counts:
    """The work done so far. The first three concern the state equation of the full model."""

    state_solves: int = 0
    linear_solves: int = 0
    factorizations: int = 0
    hessian_products: int = 0
    krylov_iterations: int = 0
    kkt_factorizations: int = 0


@dataclass(frozen=True)
class Hessian:
    """The second partial derivatives of a Lagrangian, as matrices."""

    xx: Operator
    xu: Operator
    uu: Operator

    def __call__(self, dx: Array, du: Array) -> tuple[Array, Array]:
        """The product with a change of control and state."""
        return self.xx @ dx + self.xu @ du, self.xu.T @ dx + self.uu @ du


@dataclass(frozen=True, kw_only=True)
class Linearization:
    """A Model's partial derivatives at one point (x, u).

    Attributes:
        objective_x: ∂f/∂x. The next five are named in the same way.
        solve: Gives (∂R/∂u)⁻¹ b.
        solve_transposed: Gives (∂R/∂u)⁻ᵀ b.
        hessian: Takes (σ, ψ, λ), and gives the second derivative of σ f + ψᵀR + λᵀc.
    """

    objective_x: Array
    objective_u: Array
    residual_x: Operator
    residual_u: Operator
    constraints_x: Operator
    constraints_u: Operator
    solve: Apply
    solve_transposed: Apply
    hessian: Callable[[float, Array, Array], HessianProduct]


class Model(ABC):
    """A problem as the methods see it.

    Attributes:
        start: The control to start from.
        bounds: The limits on the control, and its inner product.
        limits: The limits on the constraints, and their weights.
        counts: The work done. The Model adds its factorizations, and the solves it makes unasked.
    """

    start: Array
    bounds: Box
    limits: Box
    counts: Counts

    @abstractmethod
    def solve_state(self, x: Array, guess: Array | None) -> Array:
        """The u with R(x, u) = 0, from the state at a nearby control if there is one.

        Raises:
            StateSolveError: If it is not found.
        """

    @abstractmethod
    def objective(self, x: Array, u: Array) -> float:
        """f(x, u), the same on every rank."""

    @abstractmethod
    def residual(self, x: Array, u: Array) -> Array:
        """R(x, u)."""

    @abstractmethod
    def constraints(self, x: Array, u: Array) -> Array:
        """c(x, u)."""

    @abstractmethod
    def linearize(self, x: Array, u: Array) -> Linearization:
        """The derivatives at (x, u). They must stay valid while other points are visited."""

    def keep(self, x: Array, u: Array | None) -> None:  # noqa: B027
        """Leave this point in the user's own objects. `u` is None if no state was found."""

    def per_constraint(self, values: Array) -> Any:
        """A vector laid out as c, in the shape in which the user stated the constraints."""
        return values

    def data_changed(self) -> bool:
        """Whether the user has changed the problem's data since the last call."""
        return False


class ModelSource(ABC):
    """A statement of a problem, which makes a fresh Model for each run."""

    @abstractmethod
    def _model(self) -> Model:
        """A Model that starts from the present values."""


def model_of(problem: object) -> Model:
    """The Model for one run on a problem."""
    if isinstance(problem, ModelSource):
        return problem._model()
    if isinstance(problem, Model):
        problem.counts = Counts()
        return problem
    raise ProblemError(f"Expected a pdeopt.Problem, but got a {type(problem).__name__}.")
