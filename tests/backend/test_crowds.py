"""More scenarios, and more live Problems, than MPI has communicators to factor at once."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import COMM, solve

import pdeopt as po

pytestmark = pytest.mark.parallel


class Tank:
    """k u = q, with diffusion that a uniform q does not stir. The objective is (u − 1)² + q²."""

    def __init__(self):
        V = fem.functionspace(mesh.create_unit_interval(COMM, 4), ("P", 1))
        self.u, self.q, self.k = fem.Function(V), fem.Function(V), fem.Constant(V.mesh, 1.0)

    def problem(self):
        u, q, v = self.u, self.q, ufl.TestFunction(self.u.function_space)
        return po.Problem(
            state=u,
            control=q,
            residual=(u.dx(0) * v.dx(0) + (self.k * u - q) * v) * ufl.dx,
            objective=((u - 1) ** 2 + q**2) * ufl.dx,
        )


def least(k):
    return 1 - np.mean(1 / k) ** 2 / (1 + np.mean(1 / k**2))


@pytest.mark.parametrize("count", [60, pytest.param(2000, marks=pytest.mark.slow)])
def test_each_of_many_scenarios_is_factored_once(count):
    tank, k = Tank(), np.linspace(1, 3, count)
    result = solve(po.Scenarios(tank.problem(), {tank.k: k}))
    assert result.objective == pytest.approx(least(k))
    assert result.counts["factorizations"] == count


@pytest.mark.parametrize("count", [30, pytest.param(500, marks=pytest.mark.slow)])
def test_the_oldest_of_many_live_problems_still_works(count):
    tank, alive = Tank(), []
    for _ in range(count):
        problem = tank.problem()
        rf = po.ReducedFunctional(problem)
        rf.derivative(rf.start)
        alive.append((problem, rf, solve(problem)))
    problem, rf, _ = alive[0]
    assert rf.counts["factorizations"] == 1
    ones = np.ones(len(rf.start))
    assert rf.riesz(rf.hessian(rf.start, ones)) == pytest.approx(4 * ones)
    assert rf.counts["factorizations"] == 2
    assert solve(problem).objective == pytest.approx(0.5)


def test_many_functionals_in_turn_do_not_push_out_each_others_factors():
    problem = Tank().problem()
    functionals = [po.ReducedFunctional(problem) for _ in range(60)]
    for shift in range(4):
        values = [rf(rf.start + shift) for rf in functionals]
        assert values == pytest.approx([(shift - 1) ** 2 + shift**2] * 60)
    assert max(rf.counts["factorizations"] for rf in functionals) == 2
