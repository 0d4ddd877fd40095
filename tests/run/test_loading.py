"""`load` gives a finished run back, and its design to the bit."""

import json
import shutil
from dataclasses import fields
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import (
    COMM,
    forms_of,
    heated,
    integrate,
    on_root,
    owned,
    solve,
    species,
    two_roots,
)

import pdeopt as po
from pdeopt.core.abilities.stages import stage_of
from pdeopt.core.statement import compiled, model_of
from pdeopt.io.folder.archive import read_archive, write_archive
from pdeopt.run.last_stage import remembered_stage

pytestmark = [pytest.mark.parallel, pytest.mark.usefixtures("without_pictures")]

FIRST_RELEASE = Path(__file__).parents[1] / "samples/finished-0.1.0"


def design_of(problem):
    return [
        getattr(getattr(part, "x", part), "array", part).copy()
        for part in compiled(problem).design()
    ]


def assert_same_figures(loaded, result):
    others = {"x", "multipliers", "coarser", "_plotter"}
    for name in (each.name for each in fields(result) if each.name not in others):
        expected = COMM.bcast(getattr(result, name))  # The timings are rank 0's.
        assert getattr(loaded, name) == expected, name


def whole(part):
    return np.concatenate(COMM.allgather(part))


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A folder, its Result and its solved problem."""
    folder, problem = COMM.bcast(tmp_path_factory.mktemp("run")), heated(4, limit=0.9)
    problem.coarser, problem.finer = lambda: heated(2, limit=0.9), lambda: heated(8, limit=0.9)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pdeopt.io.folder.run_folder.draw", lambda pictures: [])
        patch.setattr("pdeopt.io.folder.run_folder.write_report", lambda folder: None)
        return folder, solve(problem, output=folder), problem


@pytest.fixture
def copy(run, shared_tmp_path):
    on_root(lambda: shutil.copytree(run[0], shared_tmp_path / "run"))
    return shared_tmp_path / "run"


def test_the_result_comes_back_without_a_problem(run):
    folder, result, _ = run
    before = {path: path.stat().st_mtime_ns for path in (folder, *folder.rglob("*"))}
    loaded = po.load(str(folder))
    assert_same_figures(loaded, result)
    assert_same_figures(loaded.coarser, result.coarser)
    assert loaded.check.constraints[0].name == "heat"
    np.testing.assert_array_equal(loaded.x, whole(result.x))
    np.testing.assert_array_equal(loaded.multipliers, [whole(result.multipliers[0])])
    po.load(folder, heated(4, limit=0.9))
    assert {path: path.stat().st_mtime_ns for path in (folder, *folder.rglob("*"))} == before


def test_a_problem_gets_the_design_and_its_state(run):
    (folder, result, first), problem = run, heated(4, limit=0.9)
    loaded = po.load(folder, problem)
    np.testing.assert_array_equal(problem.control.x.array, first.control.x.array)
    np.testing.assert_equal((loaded.x, loaded.multipliers), (result.x, result.multipliers))
    assert problem.state.x.array == pytest.approx(first.state.x.array, abs=1e-10)


def test_other_data_and_limits_get_their_own_state(run):
    (folder, result, first), problem = run, heated(4, upper=1.0, reaction=3.0)
    assert po.load(folder, problem).objective == result.objective
    np.testing.assert_array_equal(problem.control.x.array, first.control.x.array)
    expected = heated(4, reaction=3.0)
    po.ReducedFunctional(expected)(result.x)
    assert problem.state.x.array == pytest.approx(expected.state.x.array, abs=1e-9)


@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (lambda: heated(5), "32 entries there, and 50 here"),
        (lambda: heated(4, size=2.0), "the control lies on another mesh"),
        (species, "32 entries there, and 49 here"),
    ],
)
def test_another_problem_is_refused_and_left_alone(run, other, reason):
    problem = other()
    for part in compiled(problem).design():
        part.x.array[:] = 0.25
    with pytest.raises(po.ProblemError, match=f"{reason}.*use start_from"):
        po.load(run[0], problem)
    assert all((part == 0.25).all() for part in design_of(problem))


def test_a_nonlinear_state_finds_its_branch_and_the_stage_is_set(shared_tmp_path):
    solve(first := two_roots(-1.0)[0], output=shared_tmp_path)
    for limited in (False, True):  # The constraint adds an entry to u.
        problem, shift = two_roots(1.0, limited=limited)
        shift.value = 5.0
        po.load(shared_tmp_path, problem)
        assert problem.control.value == first.control.value
        assert problem.state.x.array == pytest.approx(-3, 1e-5)
        assert stage_of(model_of(problem)) == stage_of(model_of(first)) > 1
        assert remembered_stage(compiled(problem)) == stage_of(model_of(first))
    with pytest.raises(po.ProblemError, match="the state lies on another mesh"):
        po.load(shared_tmp_path, two_roots(1.0, n=6)[0])
    shift.value, problem.control.value = -9.0, 1.0
    with pytest.raises(po.StateSolveError):
        po.load(shared_tmp_path, problem)
    assert problem.control.value == first.control.value


def scenarios(values=(1.0, 2.0)):
    problem = heated(4, limit=0.9)
    (reaction,) = forms_of(problem).pdes[0].residual.constants()
    return po.Scenarios(problem, {reaction: values})


def with_parameters():
    problem = two_roots(1.0)[0]
    coupling = po.Coupling(po.Parameters([1.0]), problem.control, np.array([[3.0]]))
    return po.Coupled({"root": problem}, [coupling])


@pytest.mark.parametrize(
    "make",
    [scenarios, with_parameters, species, lambda: species(architecture="idf")],
    ids=["scenarios", "parameters", "mdf", "idf"],
)
def test_composite_problems(make, shared_tmp_path):
    first, problem = make(), make()
    with pytest.warns(po.ConvergenceWarning):
        result = po.minimize(first, max_iterations=2, output=shared_tmp_path, verbose=False)
    loaded = po.load(shared_tmp_path, problem)
    np.testing.assert_equal((loaded.x, loaded.multipliers), (result.x, result.multipliers))
    np.testing.assert_array_equal(design_of(problem)[0], design_of(first)[0])
    if COMM.size == 1:
        np.testing.assert_equal(po.load(shared_tmp_path).multipliers, result.multipliers)
    for part in compiled(problem).parts():
        assert COMM.allreduce(abs(part.system.equations[0].values()).max(), max) < 1e-9


def test_scenarios_may_be_added(shared_tmp_path):
    first, problem = scenarios(), scenarios((1.0, 2.0, 1.0))
    solve(first, output=shared_tmp_path)
    po.load(shared_tmp_path, problem)
    problem.select(2)
    assert problem.problem.state.x.array == pytest.approx(first.problem.state.x.array, abs=1e-9)


def test_an_own_model_is_told_the_design(tmp_path):
    def model():
        limit = {"type": "ineq", "fun": lambda x: 1 - x.sum(), "jac": lambda x: -np.ones(3)}
        target = np.arange(3.0)
        fun, jac = lambda x: (x - target) @ (x - target), lambda x: 2 * (x - target)
        return po.from_scipy(fun, np.zeros(3), jac=jac, constraints=[limit])

    result, other, told = solve(model(), output=tmp_path), model(), []
    other.keep = lambda x, u: told.append(x)
    for loaded in po.load(tmp_path), po.load(tmp_path, other):
        np.testing.assert_equal((loaded.x, loaded.multipliers), (result.x, result.multipliers))
    np.testing.assert_array_equal(told[-1], result.x)
    with pytest.raises(po.ProblemError, match="has 0 controls"):
        po.minimize(heated(4), start_from=COMM.bcast(tmp_path))


def projection(element, comm):
    """Bring u, the cell means of a control, close to a field."""
    square = mesh.create_unit_square(comm, 3, 3)
    q = fem.Function(fem.functionspace(square, element))
    V = fem.functionspace(square, ("DG", 0, (2,)))
    u, x, dx = fem.Function(V), ufl.SpatialCoordinate(square), ufl.dx(degree=2)
    return po.Problem(
        state=u,
        control=q,
        residual=ufl.inner(u - ufl.as_vector([q[0], q[1]]), ufl.TestFunction(V)) * dx,
        objective=((u - x) ** 2 + q**2) * dx,
    )


@pytest.mark.parametrize(
    "element",
    [
        basix.ufl.mixed_element(
            [basix.ufl.element(family, "triangle", 1) for family in ("RT", "P")]
        ),
        basix.ufl.quadrature_element("triangle", (2,), degree=2),
    ],
    ids=["RT", "quadrature"],
)
def test_any_space_on_any_number_of_ranks(element, shared_tmp_path):
    first, problem = projection(element, COMM), projection(element, MPI.COMM_SELF)
    result = solve(first, output=shared_tmp_path)
    po.load(shared_tmp_path, problem)
    # The direction of an edge, and with it the sign of its flux, depends on the partition.
    np.testing.assert_array_equal(
        np.sort(abs(owned(problem.control))), np.sort(abs(whole(result.x)))
    )
    assert po.ReducedFunctional(problem)(owned(problem.control)) == pytest.approx(
        result.objective, 1e-12
    )


def test_a_run_without_a_state_has_a_result_but_no_design(shared_tmp_path):
    problem, shift = two_roots(1.0)
    shift.value = -9.0
    with pytest.warns(po.ConvergenceWarning):
        result = po.minimize(problem, output=shared_tmp_path, verbose=False)
    loaded = po.load(shared_tmp_path)
    assert (loaded.status, loaded.message, loaded.history) == (result.status, result.message, [])
    with pytest.raises(po.ProblemError, match="has no design"):
        po.load(shared_tmp_path, problem)


def edit_summary(**changes):
    def edit(folder):
        summary = json.loads((folder / "result.json").read_text()) | changes
        kept = {name: value for name, value in summary.items() if value is not ...}
        (folder / "result.json").write_text(json.dumps(kept))

    return edit


def cut(name):
    return lambda folder: (folder / name).write_bytes((folder / name).read_bytes()[:-150])


def resumed(folder):
    checkpoint = read_archive(folder / "checkpoint.npz")
    write_archive(folder / "checkpoint.npz", checkpoint | {"history": checkpoint["history"] * 2})


@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (shutil.rmtree, "does not exist"),
        (lambda folder: (folder / "result.json").unlink(), "has not ended"),
        (resumed, "has not ended: it was resumed"),
        (lambda folder: (folder / "design.npz").unlink(), "lacks design.npz"),
        (cut("design.npz"), "design.npz is damaged"),
        (cut("history.csv"), "history.csv is damaged"),
        (cut("result.json"), "result.json is damaged"),
        (edit_summary(counts=...), "lacks the entry 'counts'"),
        (edit_summary(format_version=99), "Upgrade pdeopt"),
    ],
)
def test_a_folder_that_is_not_whole_is_refused(copy, damage, complaint):
    on_root(lambda: damage(copy))
    for problem in None, heated(4):
        with pytest.raises(po.ProblemError, match=complaint):
            po.load(copy, problem)


def test_the_checkpoints_may_be_deleted(run, copy):
    on_root(lambda: [path.unlink() for path in copy.glob("checkpoint*")])
    np.testing.assert_array_equal(po.load(copy, heated(4)).x, run[1].x)


def test_a_folder_of_the_first_release():
    problem = heated(4, limit=0.9)
    loaded = po.load(FIRST_RELEASE, problem)
    stored = read_archive(FIRST_RELEASE / "design.npz")
    cells = problem.control.function_space.tabulate_dof_coordinates()[:, None, :2]
    nearest = np.linalg.norm(cells - stored["0.nodes"].mean(axis=1), axis=2).argmin(axis=1)
    np.testing.assert_array_equal(problem.control.x.array, stored["0.values"].ravel()[nearest])
    assert integrate(forms_of(problem).objective.form) == pytest.approx(loaded.objective, 1e-9)
    assert (loaded.converged, loaded.multipliers, loaded.check) == (True, [None], None)
    assert len(loaded.history) == loaded.iterations + 1


def test_the_plot_shows_the_folders_picture_of_the_design():
    from matplotlib import pyplot

    figure = po.load(FIRST_RELEASE).plot()
    (image,) = figure.axes[2].images
    np.testing.assert_array_equal(image.get_array(), pyplot.imread(FIRST_RELEASE / "design.png"))
    pyplot.close(figure)
