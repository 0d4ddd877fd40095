"""Ipopt in the full space and the homotopy in the reduced space find the same optima."""

import threading

import kinds
import pytest
import ufl
from problems import largest, semilinear, semilinear_parts, sheet, solve

import pdeopt as po

pytest.importorskip("cyipopt")
pytestmark = pytest.mark.parallel


def aggregated():
    parts = semilinear_parts()
    smooth_maximum = po.log(po.Integral(ufl.exp(20 * parts["state"]) * ufl.dx)) / 20
    return po.Problem(**parts, constraints=[smooth_maximum <= 0.4])


def dirichlet_controls():
    problem = kinds.overlapping_dirichlet_controls()
    problem.bounds = [(0.0, 0.9), (None, 0.7)]
    return problem


@pytest.mark.parametrize(
    "build",
    [
        lambda: semilinear("state"),
        lambda: semilinear("equality"),
        lambda: semilinear(bounds=(-30, 40)),
        lambda: sheet(length=0.3, modulus=7e10, stress=3e8, thick=1e-3),
        lambda: sheet(graded=True),
        aggregated,
        dirichlet_controls,
    ],
    ids=["state bound", "integral equality", "bounds", "SI", "graded", "aggregated", "dirichlet"],
)
def test_same_optimum(build):
    ours, peer = (solve(build(), method, tol=1e-8) for method in ("homotopy", "ipopt"))
    assert ours.objective == pytest.approx(peer.objective, rel=1e-7)
    assert largest(abs(ours.x - peer.x)) <= 1e-3 * largest(abs(peer.x))


def test_a_stopped_run_reports_a_true_state_and_leaves_no_thread():
    problem, threads = sheet(), threading.active_count()
    with pytest.warns(po.ConvergenceWarning):
        result = po.minimize(problem, "ipopt", max_iterations=3, verbose=False)
    stress = largest(po.ReducedFunctional(problem).constraints(result.x))
    assert result.infeasibility == pytest.approx(stress - 1, rel=0.1)
    assert (result.iterations, threading.active_count()) == (3, threads)


def test_a_wrong_option_is_named():
    with pytest.raises(po.ProblemError, match="mu_strateggy"):
        po.minimize(sheet(), po.Ipopt(options={"mu_strateggy": "adaptive"}), verbose=False)
