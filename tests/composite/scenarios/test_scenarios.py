"""Several scenarios with one control, against the same problem written out in full."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import COMM, function, integrate, largest, on_boundary, solve, tagged

import pdeopt as po
from pdeopt.core.statement import compiled
from pdeopt.models import uncertain_source

pytestmark = pytest.mark.parallel

CONDUCTIVITIES, WALLS, WEIGHTS = [0.5, 1.0, 2.0], [0.0, 0.1, -0.2], [0.2, 0.5, 0.3]
SOURCES = [lambda x: 5 * x[0], 0.0, lambda x: -3 * x[1]]
both_ways = pytest.mark.parametrize("is_spread", [False, True], ids=["mesh", "spread"])


class Plate:
    """Steer −κΔu + u³ = q + s towards 1, with u ≤ 0.8 and a budget for q."""

    def __init__(self, is_spread=False):
        self.comm = COMM if is_spread else None
        self.mesh = mesh.create_unit_square(MPI.COMM_SELF if is_spread else COMM, 6, 6)
        self.V = fem.functionspace(self.mesh, ("P", 1))
        self.q = fem.Function(self.V)

    def terms(self, kappa=1.0, wall=0.0, source=0.0):
        u, v, s = fem.Function(self.V), ufl.TestFunction(self.V), function(self.V, source)
        kappa, wall = fem.Constant(self.mesh, kappa), fem.Constant(self.mesh, wall)
        self.data = {kappa: CONDUCTIVITIES, wall: WALLS, s: SOURCES}
        residual = (kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) + (u**3 - self.q - s) * v) * ufl.dx
        objective = ((u - 1) ** 2 + 1e-4 * self.q**2) * ufl.dx
        return u, residual, [fem.dirichletbc(wall, on_boundary(self.V), self.V)], objective

    def limits(self, states, constrained):
        budget = po.Integral(self.q * ufl.dx) == 7
        return [budget, *(po.Pointwise(u, self.V) <= 0.8 for u in states if constrained)]

    def one(self, constrained=True, **more):
        u, residual, bcs, objective = self.terms()
        return po.Problem(
            state=u,
            control=self.q,
            residual=residual,
            bcs=bcs,
            objective=objective,
            constraints=self.limits([u], constrained),
            **more,
        )

    def scenarios(self, constrained=True, **more):
        return po.Scenarios(self.one(constrained, **more), self.data, WEIGHTS, comm=self.comm)

    def written_out(self, constrained=True):
        columns = zip(*map(self.terms, CONDUCTIVITIES, WALLS, SOURCES), strict=True)
        states, residuals, bcs, objectives = map(list, columns)
        return po.Problem(
            state=states,
            control=self.q,
            residual=residuals,
            bcs=bcs,
            objective=sum(w * f for w, f in zip(WEIGHTS, objectives, strict=True)),
            constraints=self.limits(states, constrained),
        )


@pytest.fixture(scope="module")
def optimum():
    return {limited: solve(Plate().written_out(limited), tol=1e-8) for limited in (False, True)}


@pytest.mark.parametrize(
    ("method", "is_spread"),
    [
        # The quick suite has each method one way, and each way with and without constraints.
        pytest.param(method, is_spread, marks=[] if is_spread == number % 2 else pytest.mark.slow)
        for number, method in enumerate(["homotopy", "sqp", "auglag", "ipopt", "tron", "rom"])
        for is_spread in (False, True)
    ],
)
def test_every_method_finds_the_optimum_of_the_problem_written_out(optimum, method, is_spread):
    constrained = method not in ("tron", "rom")
    result = solve(Plate(is_spread).scenarios(constrained), method)
    assert result.objective == pytest.approx(optimum[constrained].objective, rel=1e-5)


@both_ways
@pytest.mark.parametrize("more", [{}, {"inner_product": "H1", "bounds": (0, 12)}])
def test_the_derivatives_pass_the_taylor_test(is_spread, more):
    plate = Plate(is_spread)
    plate.q.x.array[:] = 3.0
    assert po.taylor_test(plate.scenarios(**more)).passed


def test_both_ways_of_sharing_the_work_take_the_same_steps():
    options = {"inner_product": "H1"}
    first, second = (solve(Plate(s).scenarios(False, **options), "tron") for s in (False, True))
    assert first.objective == pytest.approx(second.objective, rel=1e-10)
    assert first.iterations == second.iterations
    assert len(set(COMM.allgather(json.dumps(second.counts)))) == 1


@both_ways
def test_each_scenario_has_its_state_and_its_multipliers(optimum, is_spread):
    plate = Plate(is_spread)
    scenarios = plate.scenarios()
    budget, limits = solve(scenarios, tol=1e-8).multipliers
    expected = optimum[True].multipliers
    assert budget == pytest.approx([expected[0], 0, 0], rel=1e-4)  # No scenario changes it.
    for ours, theirs in zip(limits, expected[1:], strict=True):
        assert COMM.allreduce(ours.sum()) == pytest.approx(COMM.allreduce(theirs.sum()), abs=1e-5)

    u, kappa, total = scenarios.problem.state, next(iter(plate.data)), 0.0
    assert kappa.value == CONDUCTIVITIES[0]
    for number in range(len(scenarios)):
        scenarios.select(number)
        assert kappa.value == CONDUCTIVITIES[number]
        total += WEIGHTS[number] * integrate(((u - 1) ** 2 + 1e-4 * plate.q**2) * ufl.dx)
    assert total == pytest.approx(optimum[True].objective, rel=1e-6)


def load_cases(loads, limits, is_spread=False):
    """A sheet with a stress limit in every cell. Gives the scenarios and the stress."""
    comm, quadrilateral = MPI.COMM_SELF if is_spread else COMM, mesh.CellType.quadrilateral
    sheet = mesh.create_rectangle(comm, [(0, 0), (2, 1)], (8, 4), quadrilateral)
    V, cells = fem.functionspace(sheet, ("P", 1, (2,))), fem.functionspace(sheet, ("DG", 0))
    u, v, t = fem.Function(V), ufl.TestFunction(V), function(cells, 20.0)
    load, limit = fem.Constant(sheet, (0.0, 0.0)), fem.Constant(sheet, 1.0)
    stress = ufl.sym(ufl.grad(u))
    used = ufl.inner(stress, stress) / limit**2
    end = tagged(sheet, "ds", lambda x: np.isclose(x[0], 2))(1)
    problem = po.Problem(
        state=u,
        control=t,
        residual=t * ufl.inner(stress, ufl.grad(v)) * ufl.dx - ufl.dot(load, v) * end,
        bcs=[fem.dirichletbc(np.zeros(2), on_boundary(V, lambda x: np.isclose(x[0], 0)), V)],
        objective=t * ufl.dx,
        bounds=(0.1, 200),
        constraints=[po.Pointwise(used, cells, name="use") <= 1],
    )
    data = {load: loads, limit: limits}
    in_cells = fem.Expression(used, cells.element.interpolation_points)
    return po.Scenarios(problem, data, comm=COMM if is_spread else None), in_cells


@both_ways
def test_each_load_case_meets_its_own_stress_limit(is_spread, shared_tmp_path):
    cases, use = load_cases([(0, -1), (6, 0)], [1, 2], is_spread)
    result = solve(cases, output=shared_tmp_path)
    uses = []
    for number in range(2):
        cases.select(number)
        uses.append(use.eval(cases.problem.state.function_space.mesh, cell_numbers(cases)).ravel())
        assert largest(uses[-1]) == pytest.approx(1, abs=1e-5)
    alone = [solve(load_cases([f], [s])[0]).objective for f, s in (((0, -1), 1), ((6, 0), 2))]
    assert max(alone) < result.objective < sum(alone)

    ((_, envelope),) = compiled(cases).fields(result.multipliers).constraints.values()
    assert envelope.x.array[: len(uses[0])] == pytest.approx(np.max(uses, axis=0))
    sizes = json.loads((shared_tmp_path / "result.json").read_text())["sizes"]
    assert sizes == {"controls": 32, "constraints": 64, "states": 180}
    assert (shared_tmp_path / "constraint_0.png").exists()


def cell_numbers(cases):
    topology = cases.problem.state.function_space.mesh.topology
    return np.arange(topology.index_map(2).size_local, dtype=np.int32)


def test_load_cases_share_one_factorization():
    cases, _ = load_cases([(0, -1), (6, 0), (1, 1)], [1, 1, 1])
    mass = po.ReducedFunctional(cases)
    mass.derivative(mass.start)
    assert mass.counts["factorizations"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("most", [20, 64])
def test_work_grows_linearly_with_the_scenarios(most):
    few, many = (solve(uncertain_source.problem(4, count), "sqp") for count in (8, most))
    assert many.objective == pytest.approx(few.objective, rel=1e-3)
    means = [r.counts["augmented_iterations"] / r.counts["augmented_solves"] for r in (few, many)]
    assert means[1] <= 1.1 * means[0]
    assert many.iterations <= few.iterations + 1  # One of them may just miss the tolerance.
    assert (few.counts["factorizations"], many.counts["factorizations"]) == (8, most)


def test_sqp_and_tron_agree_on_the_model():
    ours = solve(uncertain_source.problem(8, 3), "sqp")
    assert ours.objective == pytest.approx(solve(uncertain_source.problem(8, 3)).objective)


def test_a_change_of_other_data_is_noticed():
    plate = Plate()
    problem = plate.one(False)
    (kappa, values), (wall, _), _ = plate.data.items()
    value = po.ReducedFunctional(po.Scenarios(problem, {kappa: values}))
    before = value(value.start)
    assert (value(value.start), value.counts["state_solves"]) == (before, 1)
    wall.value = 1.0
    assert value(value.start) < before / 10


def test_continuation_takes_scenarios():
    plate = Plate()
    problem = plate.one(False)
    (kappa, values), (wall, _), _ = plate.data.items()
    scenarios = po.Scenarios(problem, {kappa: values})
    first, last = po.continuation(scenarios, wall, [0, 0.5], verbose=False)
    assert last.converged
    assert last.objective < first.objective
    with pytest.raises(po.ProblemError, match="that the scenarios set"):
        po.continuation(scenarios, kappa, [1, 2])


@both_ways
def test_a_failure_names_its_scenario_on_every_rank(is_spread):
    plate = Plate(is_spread)
    problem = plate.one(False)
    scenarios = po.Scenarios(problem, {next(iter(plate.data)): [1, 2, 0]}, comm=plate.comm)
    plate.q.x.array[:] = 1.0
    with pytest.warns(po.ConvergenceWarning, match="in scenario 2"):
        assert po.minimize(scenarios, verbose=False).status is po.Status.STATE_FAILED


def test_wrong_input_is_named():
    plate = Plate()
    problem = plate.one()
    kappa, wall, source = plate.data
    elsewhere = fem.Function(Plate().V)
    for message, data, weights in (
        ("must give each Constant", [1, 2], None),
        ("must give each Constant", {}, None),
        ("Key 0 .* appears in the problem", {fem.Constant(plate.mesh, 1.0): [1]}, None),
        ("Key 1 .* neither a control", {kappa: [1], plate.q: [1]}, None),
        ("nor a state", {problem.state: [1]}, None),
        (r"numbers of values are \[2, 1\]", {kappa: [1, 2], wall: [1]}, None),
        ("there must be a scenario", {kappa: []}, None),
        ("needs a list of values", {kappa: 3.0}, None),
        (r"of the shape \(\)", {kappa: [(1, 2)]}, None),
        ("another mesh", {source: [elsewhere]}, None),
        ("NaN", {kappa: [1, np.nan]}, None),
        ("2 finite numbers", {kappa: [1, 2]}, [1]),
        ("positive sum", {kappa: [1, 2]}, [1, -1]),
    ):
        with pytest.raises(po.ProblemError, match=message):
            po.Scenarios(problem, data, weights)
    with pytest.raises(po.ProblemError, match="takes a Problem"):
        po.Scenarios(plate, {kappa: [1]})
    with pytest.raises(po.ProblemError, match="numbered 0 to 1"):
        po.Scenarios(problem, {kappa: [1, 2]}).select(2)


@pytest.mark.skipif(COMM.size == 1, reason="needs ranks that can differ")
def test_a_spread_that_cannot_work_is_refused():
    for is_spread, values, message in (
        (False, [1, 2], "The mesh is distributed"),
        (True, [1], "1 scenarios cannot be spread"),
        (True, [1, 2 + COMM.rank], "The ranks differ"),
    ):
        plate = Plate(is_spread)
        with pytest.raises(po.ProblemError, match=message):
            po.Scenarios(plate.one(), {next(iter(plate.data)): values}, comm=COMM)
