"""The public problem classes are thin, and their settings are plain attributes."""

import copy
import gc
import weakref

import pytest
from problems import forms_of, heated, semilinear_parts

import pdeopt as po
from pdeopt.core.statement import compiled


def test_a_setting_reaches_the_next_run_but_not_a_copy():
    problem = heated(4)
    other = copy.copy(problem)
    problem.bounds = (0, 1)
    assert (problem.bounds, other.bounds) == ((0, 1), (-5, 6))
    assert [po.ReducedFunctional(each).bounds[1].max() for each in (problem, other)] == [1, 6]
    assert forms_of(other) is forms_of(problem)


def test_a_subclass_may_have_a_default_of_a_settings_name():
    class Mine(po.Problem):
        bounds = None

    parts = semilinear_parts(4)
    problem = Mine(**parts, bounds=(0, 2))
    vars(problem).update(bounds=(0, 1))
    assert po.ReducedFunctional(problem).bounds[1].max() == 1


def test_scenarios_follow_their_problem():
    problem = heated(4)
    scenarios = po.Scenarios(problem, {forms_of(problem).objective.form.constants()[0]: [1, 2]})
    problem.bounds = (0, 2)
    assert po.ReducedFunctional(scenarios).bounds[1].max() == 2
    scenarios.problem = copy.copy(problem)
    scenarios.problem.bounds = (0, 1)
    assert po.ReducedFunctional(scenarios).bounds[1].max() == 1


@pytest.mark.parametrize("kind", ["Problem", "Scenarios", "Coupled"])
def test_a_compiled_problem_is_freed_without_the_collector(kind):
    problem = heated(4)
    if kind == "Scenarios":
        problem = po.Scenarios(problem, {forms_of(problem).objective.form.constants()[0]: [1, 2]})
    elif kind == "Coupled":
        problem = po.Coupled({"heat": problem})
    behind = weakref.ref(compiled(problem))
    gc.disable()
    try:
        del problem
        assert behind() is None
    finally:
        gc.enable()
