"""Two bounded problems on the unit square, in forms that pdeopt and dolfinx-adjoint both take."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import pdeopt as po
from pdeopt.models.common.slides import bump, held_at_zero


@dataclass(frozen=True)
class Forms:
    """A problem. Its state and control are of the class that the caller has asked for.

    Attributes:
        prior: The second derivative of the regularisation, made definite. Peers get it as a hint.
    """

    state: fem.Function
    control: fem.Function
    residual: ufl.Form
    objective: ufl.Form
    bounds: tuple[float, float]
    prior: ufl.Form
    is_linear: bool

    @property
    def bcs(self) -> list[fem.DirichletBC]:
        """The state is zero on the boundary."""
        return [held_at_zero(self.state.function_space)]

    def problem(self, **options: Any) -> po.Problem:
        """The problem as a user of pdeopt would state it."""
        names = "state", "control", "residual", "objective", "bounds", "bcs"
        return po.Problem(**{name: getattr(self, name) for name in names}, **options)


def semilinear(n: int, kind: type = fem.Function, alpha: float = 1e-5) -> Forms:
    """Steer −Δu + u³ = q towards a wave, with |q| ≤ 60."""
    V, dx = _space(n), ufl.dx(degree=4)
    u, q, v, w = kind(V), kind(V), ufl.TestFunction(V), ufl.TrialFunction(V)
    wave = _data(V, kind, lambda x: 2 * np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]))
    residual = (ufl.dot(ufl.grad(u), ufl.grad(v)) + (u**3 - q) * v) * dx
    objective = ((u - wave) ** 2 + alpha * q**2) / 2 * dx
    return Forms(u, q, residual, objective, (-60.0, 60.0), alpha * w * v * dx, is_linear=False)


def inversion(n: int, kind: type = fem.Function, alpha: float = 1e-8) -> Forms:
    """Find m in −∇·(eᵐ∇u) = 10 from u, with a penalty on its slope. It peaks above its bound."""
    V, dx = _space(n), ufl.dx(degree=2)
    u, m, v, w = kind(V), kind(V), ufl.TestFunction(V), ufl.TrialFunction(V)
    measured = kind(V)
    residual = (ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(v)) - 10 * v) * dx
    objective = ((u - measured) ** 2 + alpha * ufl.grad(m) ** 2) / 2 * dx
    prior = alpha * (ufl.dot(ufl.grad(w), ufl.grad(v)) + w * v) * dx
    forms = Forms(u, m, residual, objective, (-1.0, 1.0), prior, is_linear=True)

    truth = _data(V, fem.Function, lambda x: 1.2 * bump(x, (0.4, 0.6), 0.3))
    po.ReducedFunctional(forms.problem())(truth.x.array[: V.dofmap.index_map.size_local])
    measured.x.array[:] = u.x.array
    u.x.array[:] = m.x.array[:] = 0
    return forms


def _space(n: int) -> fem.FunctionSpace:
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, n, n), ("Lagrange", 1))


def _data(space: fem.FunctionSpace, kind: type, formula: Any) -> fem.Function:
    function = kind(space)
    function.x.array[:] = formula(space.tabulate_dof_coordinates().T)
    return function
