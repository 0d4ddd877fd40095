"""What is particular to lbfgs. test_tron.py runs it on the problems that the two share."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import semilinear, solve, square

import pdeopt as po
from pdeopt.core.point import Point
from pdeopt.core.statement import model_of
from pdeopt.ingredients.descent.merit import Merit
from pdeopt.ingredients.descent.wolfe import strong_wolfe

pytestmark = pytest.mark.parallel


def at_zero(function, slope, upper=None):
    problem = po.from_scipy(lambda x: function(x[0]), [0.0], jac=slope, bounds=[(None, upper)])
    return Merit(Point.solve(model_of(problem), np.zeros(1)))


@given(st.floats(-2, 3), st.floats(0, 0.9))
def test_the_search_meets_the_strong_wolfe_conditions(exponent, ripple):
    def function(x):
        return (x - 1) ** 4 + ripple * np.sin(4 * x)

    def slope(x):
        return 4 * (x - 1) ** 3 + 4 * ripple * np.cos(4 * x)

    (x,) = strong_wolfe(at_zero(function, slope), np.array([10**exponent])).merit.point.x
    assert function(x) <= function(0) + 1e-4 * x * slope(0)
    assert abs(slope(x)) <= 0.9 * abs(slope(0))


def test_the_search_stops_at_a_bound_and_does_not_go_uphill():
    at = at_zero(lambda x: -x, lambda x: -np.ones(1), upper=7.0)
    assert strong_wolfe(at, np.ones(1)).merit.point.x == pytest.approx([7.0])
    assert strong_wolfe(at, -np.ones(1)).length == 0


@pytest.mark.parametrize("hessian", ["lbfgs", "lsr1"])
@pytest.mark.parametrize("bounds", [None, (-60, 60)])
def test_steps_descend_and_their_number_does_not_depend_on_the_mesh(hessian, bounds):
    graded = square(24)
    graded.geometry.x[:, :2] **= 2
    results = [
        solve(semilinear(domain=domain, bounds=bounds), po.Lbfgs(hessian=hessian))
        for domain in (square(12), graded)
    ]
    assert abs(results[1].iterations - results[0].iterations) <= 4
    assert np.diff([record.objective for record in results[1].history]).max() < 1e-12


@pytest.mark.parametrize("option", [{"hessian": "exact"}, {"memory": 0}, {"memory": 2.5}])
def test_bad_options_are_named(option):
    with pytest.raises(po.ProblemError, match=next(iter(option))):
        po.Lbfgs(**option)
