"""A callback may read anything. If it changes the problem, the run ends and nothing is lost."""

import numpy as np
import pytest
from dolfinx import fem
from problems import COMM, forms_of, function, heated, owned, solve, species

import pdeopt as po
from pdeopt.io.folder import journal
from pdeopt.io.folder.archive import read_archive

pytestmark = [pytest.mark.parallel, pytest.mark.usefixtures("without_pictures")]


def constant(problem):
    return forms_of(problem).objective.form.constants()[0]


def at_step_two(action):
    def callback(record):
        if record.iteration == 2:
            action()

    return callback


def scale(array):
    """On the last rank alone."""
    if COMM.rank == COMM.size - 1:
        array *= 1.01


def bounded():
    problem = heated(4, limit=0.9)
    problem.bounds = -5, function(problem.control.function_space, 6.0)
    return problem


CHANGES = {
    "a Constant": lambda p: scale(constant(p).value),
    "the mesh": lambda p: scale(p.state.function_space.mesh.geometry.x),
    "the bounds": lambda p: scale(p.bounds[1].x.array),
    "the limits": lambda p: setattr(p, "constraints", (p.constraints[0].quantity <= 0.8,)),
    "the control 'heating'": lambda p: scale(p.control.x.array),
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (n % 2)) for n, name in enumerate(CHANGES)],
)
def test_a_change_is_refused_and_the_run_can_be_resumed(name, shared_tmp_path, monkeypatch):
    monkeypatch.setattr(journal._Budget, "has_room", lambda _: False)  # It is saved afterwards.
    whole, problem, designs = solve(bounded()), bounded(), []

    def change():
        designs.append(owned(problem.control).copy())
        CHANGES[name](problem)

    with pytest.raises(po.ProblemError, match=f"callback changed {name}.*`continuation`"):
        solve(problem, output=shared_tmp_path, callback=at_step_two(change))
    assert np.array_equal(owned(problem.control), designs[0])
    assert len(read_archive(shared_tmp_path / "checkpoint.npz")["history"]) == 3
    rest = solve(bounded(), output=shared_tmp_path, resume=True)
    assert rest.iterations == whole.iterations
    assert rest.objective == pytest.approx(whole.objective, rel=1e-9)


def test_a_callback_that_stops_the_run_may_prepare_the_next(shared_tmp_path):
    problem = heated(4)

    def callback(record):
        if record.iteration == 1:
            constant(problem).value = 1.0
        return record.iteration == 1

    with pytest.warns(po.ConvergenceWarning, match="callback stopped"):
        result = po.minimize(problem, output=shared_tmp_path, callback=callback, verbose=False)
    assert result.objective == pytest.approx(po.ReducedFunctional(heated(4))(result.x))
    assert constant(problem).value == 1.0
    assert solve(heated(4), output=shared_tmp_path, resume=True).iterations > 1


def test_reading_and_solving_other_problems_change_nothing():
    problem, other = heated(4, limit=0.9), heated(4)
    unused = fem.Function(problem.state.function_space)

    def callback(record):
        unused.x.array[:] = problem.state.x.array
        constant(other).value *= 2
        if record.iteration == 2:
            solve(other)
        po.ReducedFunctional(problem)(0.5 * owned(problem.control))

    result, alone = solve(problem, callback=callback), solve(heated(4, limit=0.9))
    assert result.iterations == alone.iterations
    np.testing.assert_allclose(owned(problem.control), alone.x)


def test_scenarios_may_be_selected_but_not_changed():
    problem = heated(4)
    scenarios = po.Scenarios(problem, {forms_of(problem).equations[0].form.constants()[0]: [1, 2]})
    assert solve(scenarios, callback=lambda _: scenarios.select(1)).iterations > 2
    for name, array in (("weights", scenarios.weights), ("a Constant", constant(problem).value)):
        problem.control.x.array[:] = 0
        with pytest.raises(po.ProblemError, match=name):
            solve(scenarios, callback=lambda _, array=array: scale(array))


@pytest.mark.parametrize("architecture", [pytest.param("mdf", marks=pytest.mark.slow), "idf"])
def test_a_boundary_value_of_a_discipline(architecture):
    coupled = species(architecture=architecture)
    (wall,) = forms_of(coupled.disciplines["a"]).pdes[0].dirichlet.data()
    with pytest.raises(po.ProblemError, match="a boundary value in the discipline 'a'"):
        solve(coupled, callback=at_step_two(lambda: scale(wall)))


def test_an_own_model_that_reports_a_change(shared_tmp_path, monkeypatch):
    class Quartic(po.Model):
        centre, seen = 1.0, None

        def objective(self, x, u):
            return np.sum((x - self.centre) ** 4 + x**2)

        def linearize(self, x, u):
            return po.Linearization(objective_x=4 * (x - self.centre) ** 3 + 2 * x)

        def data_changed(self):
            seen, self.seen = self.seen, self.centre
            return seen != self.centre

    model, output = Quartic(start=[5.0]), shared_tmp_path / str(COMM.rank)
    whole = solve(model, callback=lambda _: None)
    rooms = iter([True])  # Only the start is saved before the change.
    monkeypatch.setattr(journal._Budget, "has_room", lambda _: next(rooms, False))
    with pytest.raises(po.ProblemError, match="the data of Quartic"):
        solve(model, output=output, callback=at_step_two(lambda: setattr(model, "centre", 2.0)))
    rest = solve(Quartic(start=[5.0]), output=output, resume=True)
    assert rest.objective == pytest.approx(whole.objective)
    with pytest.raises(po.ProblemError, match="the bounds"):
        solve(model, callback=at_step_two(lambda: model.bounds.lower.fill(0.0)))
