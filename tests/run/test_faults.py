"""Each fault ends a run in the same way on all ranks, and the last accepted design is kept."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import COMM, heated, semilinear_parts, solve
from sabotage import Sabotage

import pdeopt as po
from pdeopt.io.folder.archive import read_archive
from pdeopt.methods.catalogue import METHODS
from pdeopt.run.inputs import Inputs

pytestmark = pytest.mark.usefixtures("without_pictures")
IS_LAST = COMM.rank == COMM.size - 1


@pytest.mark.skipif(COMM.size > 1, reason="it starts the others")
def test_all_of_these_end_on_two_ranks(on_two_ranks):
    of_the_disk = Path(__file__).parents[1] / "io" / "folder" / "test_disk_faults.py"
    run = on_two_ranks("-m", "pytest", __file__, of_the_disk, "-pno:cacheprovider", timeout=240)
    assert run.returncode == 0, run.stdout + run.stderr


def fragile(**options):
    """Its two coefficients can be spoilt on one rank."""
    parts = semilinear_parts(8)
    u, q = parts["state"], parts["control"]
    v = ufl.TestFunction(u.function_space)
    stiffness, load = fem.Function(u.function_space), fem.Function(u.function_space)
    stiffness.x.array[:] = 1
    terms = stiffness * (ufl.dot(ufl.grad(u), ufl.grad(v)) - 0.01 * ufl.exp(u) * v)
    residual = (terms - (q + load) * v) * ufl.dx
    return po.Problem(**parts | {"residual": residual}, **options), stiffness, load


@pytest.mark.parametrize(
    ("method", "coefficient", "value"),
    [
        *(pytest.param(method, 1, np.nan, id=f"NaN, {method}") for method in METHODS),
        pytest.param("tron", 1, 1e9, id="divergence"),
        pytest.param("homotopy", 0, 0.0, id="a singular matrix"),
    ],
)
def test_a_state_equation_that_fails(method, coefficient, value, shared_tmp_path, monkeypatch):
    monkeypatch.setattr(
        Inputs, "change", lambda _: None
    )  # The harm stands for a region of designs.
    problem, *coefficients = fragile(bounds=(-20, 20), petsc_options={"snes_max_it": 6})

    def spoil():
        if IS_LAST:
            coefficients[coefficient].x.array[:] = value

    sabotage = Sabotage(problem, spoil)
    cause = "the state equation is NaN" if np.isnan(value) else "state equation failed"
    with pytest.warns(po.ConvergenceWarning, match=cause):
        result = po.minimize(
            problem, method, output=shared_tmp_path, callback=sabotage, verbose=False
        )
    assert result.status is po.Status.STATE_FAILED
    assert "beyond the last accepted design" in result.message
    sabotage.assert_nothing_is_lost(shared_tmp_path)


def test_an_exception_in_one_ranks_callback(shared_tmp_path):
    sabotage = Sabotage(problem := heated(limit=0.9), lambda: 1 / (not IS_LAST))
    with pytest.raises(ZeroDivisionError):
        solve(problem, output=shared_tmp_path, callback=sabotage)
    sabotage.assert_nothing_is_lost(shared_tmp_path)


def test_an_exception_in_one_ranks_own_solver(shared_tmp_path):
    class Quartic(po.Model):
        is_broken, kept = False, None

        def objective(self, x, u):
            return COMM.allreduce(np.sum((x - 1) ** 4))

        def linearize(self, x, u):
            if self.is_broken and IS_LAST:
                raise KeyError("licence")
            return po.Linearization(objective_x=4 * (x - 1) ** 3)

        def keep(self, x, u):
            self.kept = x.copy()

    model, designs = Quartic(start=[2.0, 3.0], comm=COMM), []

    def callback(record):
        designs.append(model.kept)
        model.is_broken = record.iteration == 2

    with pytest.raises(KeyError, match="licence"):
        solve(model, "lbfgs", output=shared_tmp_path, callback=callback)
    assert np.array_equal(model.kept, designs[2])
    assert len(read_archive(shared_tmp_path / "checkpoint.npz")["history"]) == 3
