"""What `minimize` itself does: the choice of a method, and the care for the design."""

import subprocess
import sys

import pytest
from problems import semilinear, sheet

import pdeopt as po
from pdeopt.fem.model import FormModel


@pytest.mark.parametrize(("constraint", "method"), [(None, "tron"), ("state", "homotopy")])
def test_auto_says_what_it_picked(constraint, method, capfd):
    result = po.minimize(semilinear(constraint, bounds=(-50, 50)))
    assert (result.converged, result.method) == (True, method)
    assert capfd.readouterr().out.startswith(f"auto picks {method}, as")


@pytest.mark.parametrize("method", ["tron", "rom", "lbfgs"])
def test_a_method_that_cannot_take_a_problem_names_those_that_can(method):
    with pytest.raises(po.ProblemError, match=r"takes bounds a.*can: homotopy, auglag"):
        po.minimize(sheet(), method)


def test_a_state_that_is_too_large_to_factor_is_not_factored_in_the_kkt_matrix():
    problem = semilinear("equality")
    problem.petsc_options = {"ksp_type": "cg", "pc_type": "gamg"}
    result = po.minimize(problem, verbose=False)
    assert result.converged
    assert result.counts["kkt_factorizations"] == 0


def test_an_interrupt_leaves_the_last_accepted_design(monkeypatch):
    problem, accepted, objective = sheet(), [], FormModel.objective

    def interrupted(self, x, u):
        if len(accepted) == 3:
            raise KeyboardInterrupt
        return objective(self, x, u)

    monkeypatch.setattr(FormModel, "objective", interrupted)
    with pytest.raises(KeyboardInterrupt):
        po.minimize(problem, callback=lambda _: accepted.append(problem.control.x.array.copy()))
    assert (problem.control.x.array == accepted[-1]).all()


@pytest.mark.parametrize("module", ["api", "topology", "models.wing"])
def test_any_public_module_may_be_a_scripts_first_import(module):
    subprocess.run([sys.executable, "-c", f"import pdeopt.{module}"], check=True)
