"""dolfinx-adjoint on our forms, with SciPy's L-BFGS-B and with TAO as its optimizers.

They get what an expert would give them: our linear solver, an objective of order one, and the
regularisation as a preconditioner. They are stopped by our test, which is not charged to them.
"""

import time
from collections.abc import Callable
from contextlib import suppress

import dolfinx_adjoint
import numpy as np
import pyadjoint
import scipy.optimize
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from benchmarks.common.problems import Forms
from pdeopt.linalg.layout import Array

DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}

type Test = Callable[[Array, float, Array], bool]


class Taped:
    """A reduced functional on arrays, which remembers its last point."""

    def __init__(self, build: Callable[..., Forms], n: int) -> None:
        pyadjoint.set_working_tape(pyadjoint.Tape())
        self.forms = forms = build(n, dolfinx_adjoint.Function)
        u, options = forms.state, {"adjoint_petsc_options": DIRECT, "tlm_petsc_options": DIRECT}
        options["bcs"] = forms.bcs
        if forms.is_linear:
            a, rhs = ufl.system(
                ufl.replace(forms.residual, {u: ufl.TrialFunction(u.function_space)})
            )
            self._pde = dolfinx_adjoint.LinearProblem(a, rhs, u=u, petsc_options=DIRECT, **options)
        else:
            newton = DIRECT | {"snes_rtol": 1e-10, "snes_atol": 1e-12}
            self._pde = dolfinx_adjoint.NonlinearProblem(
                forms.residual, u, petsc_options=newton, **options
            )
        self._pde.solve()
        objective = dolfinx_adjoint.assemble_scalar(forms.objective)
        self._rf = pyadjoint.ReducedFunctional(objective, pyadjoint.Control(forms.control))
        self._argument = dolfinx_adjoint.Function(u.function_space)
        self._x, self.evaluations, self.products = np.zeros(0), 0, 0

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """The objective and its derivative."""
        if not np.array_equal(x, self._x):
            self._x, self.evaluations = x.copy(), self.evaluations + 1
            self._argument.x.array[:] = x
            self._last = float(self._rf(self._argument)), self._rf.derivative().x.array.copy()
        return self._last

    def hessian(self, x: Array, direction: Array) -> Array:
        """The product with the Hessian."""
        self.evaluate(x)
        self.products += 1
        self._argument.x.array[:] = direction
        return self._rf.hessian(self._argument).x.array.copy()


class _EndError(Exception):
    pass


class Race:
    """One run of an optimizer, until a test passes at some point that it tries, or time is up."""

    def __init__(self, taped: Taped, test: Test, patience: float, unit: float) -> None:
        self._taped, self._test, self._patience, self._unit = taped, test, patience, unit
        self._began, self._size = time.perf_counter(), len(taped.forms.control.x.array)
        self.converged, self.objective, self.seconds = False, np.inf, 0.0
        taped.evaluations = taped.products = 0

    def lbfgsb(self) -> None:
        """In variables scaled by the lumped mass, which is all that its bounds allow."""
        test = ufl.TestFunction(self._taped.forms.control.function_space)
        scale = np.sqrt(fem.assemble_vector(fem.form(test * ufl.dx)).array)

        def function(z: Array) -> tuple[float, Array]:
            value, derivative = self._evaluate(z / scale)
            if self._is_over:
                raise _EndError
            return value, derivative / scale

        bounds = scipy.optimize.Bounds(*(each * scale for each in self._taped.forms.bounds))
        options = {"maxcor": 30, "ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6}
        with suppress(_EndError):
            scipy.optimize.minimize(
                function, 0 * scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            )

    def tao(self, kind: str) -> None:
        """A bounded Newton method, with the regularisation on each face as its preconditioner."""
        prior = assemble_matrix(fem.form(self._taped.forms.prior))
        prior.assemble()
        prior.scale(1 / self._unit)
        self._x, lower, upper, gradient = (prior.createVecRight() for _ in range(4))
        lower.set(self._taped.forms.bounds[0])
        upper.set(self._taped.forms.bounds[1])

        def evaluate(_: PETSc.TAO, x: PETSc.Vec, out: PETSc.Vec) -> float:
            value, out.array[:] = self._evaluate(x.array_r)
            return value

        def linearize(_: PETSc.TAO, x: PETSc.Vec, *__: PETSc.Mat) -> None:
            self._at, self._shift = x.array_r.copy(), 0.0
            prior.copy(preconditioner)  # TAO shifts it in place.

        def monitor(tao: PETSc.TAO) -> None:
            if self._is_over:
                tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

        tao = PETSc.TAO().create(prior.comm)
        tao.setType(kind)
        tao.setObjectiveGradient(evaluate, gradient)
        tao.setVariableBounds(lower, upper)
        hessian = PETSc.Mat().createPython(prior.getSizes(), self, comm=prior.comm)
        hessian.setUp()
        tao.setHessian(linearize, hessian, preconditioner := prior.copy())
        tao.setTolerances(0, 0, 0)
        tao.setMaximumIterations(10**6)
        tao.setMonitor(monitor)
        pc = tao.getKSP().getPC()
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        tao.solve(self._x)

    def mult(self, _: PETSc.Mat, direction: PETSc.Vec, out: PETSc.Vec) -> None:
        """The product with the Hessian, for PETSc. Once time is up, any product ends the solve."""
        out.array[:] = 0 if self._is_over else self._taped.hessian(self._at, direction.array_r)
        out.array[:] = out.array_r / self._unit + self._shift * direction.array_r

    def shift(self, _: PETSc.Mat, amount: float) -> None:
        """Add a multiple of the identity, for PETSc."""
        self._shift += amount

    @property
    def _is_over(self) -> bool:
        if not self.converged:
            self.seconds = time.perf_counter() - self._began
        return self.converged or self.seconds > self._patience

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        value, derivative = self._taped.evaluate(x)
        if not self._is_over:
            self.objective = min(self.objective, value)
            self.converged = self._test(x, value, derivative)
            self._began = time.perf_counter() - self.seconds
        return value / self._unit, derivative / self._unit
