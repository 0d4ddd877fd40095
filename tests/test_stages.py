"""`continuation`: a series of runs, each from the design of the one before."""

import numpy as np
import pytest
from dolfinx import fem
from problems import COMM, largest, semilinear_parts, solve

import pdeopt as po

pytestmark = pytest.mark.parallel


def regularised(alpha):
    parts = semilinear_parts(alpha=alpha)
    (weight,) = (c for c in parts["objective"].constants() if c.value == alpha)
    return po.Problem(**parts), weight


def test_each_stage_starts_from_the_last_design():
    problem, alpha = regularised(0.5)
    stages = po.continuation(problem, alpha, [1e-2, 1e-4, 1e-4], stage_tol=1e-7, verbose=False)
    assert stages[0].objective == pytest.approx(solve(regularised(1e-2)[0]).objective)
    assert stages[2].objective == pytest.approx(solve(regularised(1e-4)[0]).objective)
    assert [stage.iterations > 0 for stage in stages] == [True, True, False]
    assert alpha.value == 1e-4


def test_a_callback_stops_the_whole_series():
    problem, alpha = regularised(0.5)
    with pytest.warns(po.ConvergenceWarning):
        stages = po.continuation(
            problem, alpha, [1e-2, 1e-4], callback=lambda _: True, verbose=False
        )
    assert [stage.status for stage in stages] == [po.Status.STOPPED]


def test_continuation_refuses_before_it_changes_anything(shared_tmp_path):
    problem, alpha = regularised(0.5)
    (shared_tmp_path / "stage-2").mkdir(exist_ok=True)
    (shared_tmp_path / "stage-2" / "result.json").touch()
    COMM.barrier()
    stranger = fem.Constant(problem.control.function_space.mesh, 1.0)
    for parameter, values, message in [
        (stranger, [1], "appears in the problem"),
        (alpha, [], "finite numbers"),
        (alpha, [1, np.nan], "finite numbers"),
        (alpha, 3, "finite numbers"),
        (alpha, [1, 2], "stage-2 already holds"),
    ]:
        with pytest.raises(po.ProblemError, match=message):
            po.continuation(problem, parameter, values, output=shared_tmp_path)
    assert (alpha.value, largest(abs(problem.control.x.array))) == (0.5, 0)
