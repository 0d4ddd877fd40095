"""The check of a design, on a string whose deflection is known.

Under -u'' = q on (0, 1), linear elements are exact at the nodes. For a uniform q, the solution
q x (1 - x) / 2 has the peak q / 8. An odd number n of cells misses it, and sees q (1 - 1 / n²) / 8.
"""

import json
import re
import weakref
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import COMM, function, on_boundary, solve, two_roots

import pdeopt as po
from pdeopt.core.abilities.stages import set_stage, stage_of
from pdeopt.core.statement import compiled
from pdeopt.fem import assembly
from pdeopt.run.check.carrying import carry_design

pytestmark = [pytest.mark.parallel, pytest.mark.usefixtures("without_pictures")]


def parts(n, *, degree=1, start=1.0, length=1.0):
    domain = mesh.create_interval(COMM, n, (0, length))
    V = fem.functionspace(domain, ("P", degree))
    u, v = fem.Function(V), ufl.TestFunction(V)
    q, factor = fem.Constant(domain, start), fem.Constant(domain, 1.0)
    arguments = {
        "state": u,
        "control": q,
        "residual": (u.dx(0) * v.dx(0) - factor * q * v) * ufl.dx,
        "objective": -u * ufl.dx,
        "bcs": [fem.dirichletbc(0.0, on_boundary(V), V)],
    }
    return SimpleNamespace(domain=domain, V=V, u=u, q=q, factor=factor, arguments=arguments)


def sag(s):
    return [po.Pointwise(s.u, s.V, name="sag") <= 1]


def string(n, constraints=sag, *, finer=None, bounds=None, **options):
    s = parts(n, **options)
    return po.Problem(**s.arguments, constraints=constraints(s), bounds=bounds, finer=finer)


def test_a_design_that_exploits_its_mesh_is_called_out(shared_tmp_path, capsys):
    problem = string(3, finer=lambda: string(6, finer=lambda: 1 / 0))
    result = po.minimize(problem, output=shared_tmp_path)
    check, (row,) = result.check, result.check.constraints
    assert result.converged
    assert (row.seen, row.checked, row.limit) == pytest.approx((1, 9 / 8, 1), 1e-5)
    assert (row.excess, *row.where) == pytest.approx((1 / 8, 0.5), 1e-4)
    assert (row.name, row.holds, check.holds, check.states) == ("sag", False, False, 7)
    # The trapezoidal rule gives ∫u = q (1 - 1 / n²) / 12.
    assert check.objective.seen == result.objective == pytest.approx(-2 / 3, 1e-5)
    assert check.objective.checked == pytest.approx(-9 / 12 * 35 / 36, 1e-5)
    assert "exploits its mesh: in the finer analysis, sag is 1.125 at (0.5)" in result.message
    assert COMM.rank or check.message in capsys.readouterr().out
    assert problem.control.value == pytest.approx(9, 1e-5)
    assert COMM.allreduce(problem.state.x.array.max(initial=0), max) == pytest.approx(1, 1e-5)

    summary = json.loads((shared_tmp_path / "result.json").read_text())
    assert (summary["status"], summary["message"]) == ("converged", result.message)
    assert summary["check"]["analysis"] == "6 cells of degree 1, against 3 cells of degree 1"
    assert summary["check"]["constraints"] == [vars(row) | {"where": list(row.where)}]


def test_a_sound_design_passes_at_a_higher_degree():
    result = solve(string(5, finer=lambda: string(5, degree=2)))
    assert result.check.holds
    assert result.check.constraints[0].excess == pytest.approx(1 / 24, 1e-4)
    assert result.check.objective.checked == pytest.approx(-25 / 36, 1e-5)
    assert result.message == solve(string(5)).message


def test_no_check_is_made_unless_one_is_wanted():
    assert solve(string(3)).check is None
    assert solve(string(3, finer=lambda: None)).check is None
    problem = string(6, finer=lambda: string(12))
    problem.coarser = lambda: string(3, finer=lambda: 1 / 0)
    result = solve(problem)
    assert (result.coarser.check, result.check.holds) == (None, True)


def by_field(s):
    return po.Pointwise(s.u, s.V) <= function(s.V, lambda x: np.where(x[0] < 0.4, np.inf, 0.9))


def by_obstacle(s):
    return po.Pointwise(s.u, s.V) <= function(s.V, lambda x: 2 * x[0] - 0.2)


def by_constant(s):
    return po.Integral(s.u * ufl.dx) <= fem.Constant(s.domain, 0.35) * 2


MEAN = 9 / 12 * 35 / 36


@pytest.mark.parametrize(
    ("constraint", "seen", "checked", "limit", "excess", "where"),
    [
        (by_field, 1, 9 / 8, 0.9, 0.25, (0.5,)),
        # It changes its sign, so the unit is the largest term: the limit at x = 1.
        (by_obstacle, 1, 1, 7 / 15, 8 / 15 / 1.8, (1 / 3,)),
        (lambda s: po.Pointwise(s.u / 0.5 - 2, s.V) <= 0, 0, 0.25, 0, 1 / 8, (0.5,)),
        (by_constant, 2 / 3, MEAN, 0.7, MEAN / 0.7 - 1, None),
        (lambda s: po.Integral(s.u * ufl.dx) == 0.8, 2 / 3, MEAN, 0.8, 1 - MEAN / 0.8, None),
        (lambda s: po.Integral((2 - s.u) * ufl.dx) >= 0, 4 / 3, 2 - MEAN, 0, MEAN / 2 - 1, None),
    ],
)
def test_a_limit_is_read_in_its_own_units(constraint, seen, checked, limit, excess, where):
    problem, finer = (
        string(n, lambda s: [constraint(s)], start=q) for n, q in ((3, 9.0), (6, 0.0))
    )
    (row,) = po.check(problem, finer).constraints
    assert (row.seen, row.checked, row.limit) == pytest.approx((seen, checked, limit))
    assert (row.excess, row.holds) == (pytest.approx(excess), excess <= 0.05)
    assert row.where == pytest.approx(where)


def test_each_component_of_a_vector_has_its_own_unit():
    def limits(s):
        W = fem.functionspace(s.domain, ("P", 1, (2,)))
        pair = po.Pointwise(ufl.as_vector([s.u, s.u - 1]), W)
        return [pair <= (2, 0), pair <= (0.5, 0), po.Pointwise(s.u, s.V) <= np.inf]

    second, first, idle = po.check(string(3, limits, start=9.0), string(6, limits)).constraints
    assert (second.checked, second.limit, second.excess) == pytest.approx((1 / 8, 0, 1 / 8))
    assert (first.checked, first.limit, first.excess) == pytest.approx((9 / 8, 0.5, 1.25))
    assert idle.holds


def test_rounding_at_a_limit_of_zero_is_no_excess():
    def problem(n):
        s = parts(n, start=1 - 1e-12)
        s.arguments["residual"] += ufl.TestFunction(s.V) * ufl.dx  # It cancels the load.
        return po.Problem(**s.arguments, constraints=[po.Integral(s.u * ufl.dx) >= 0])

    check = po.check(problem(3), problem(6))
    assert check.constraints[0].checked < 0
    assert check.holds


def test_a_nonlinear_state_stays_on_its_branch():
    finer = two_roots(1.0, n=8)[0]
    po.check(two_roots(-1.0)[0], finer)
    assert finer.state.x.array == pytest.approx(-1)


def test_a_limit_that_the_design_never_met_is_not_blamed_on_the_mesh():
    check = po.check(string(3, start=18.0), lambda: string(6))
    assert check.message.startswith("The design misses a limit in both analyses: sag is 2.25")


def test_a_relaxed_stress_is_read_in_the_material_and_the_stage_is_carried():
    def bar(n):
        s = parts(n, start=900.0)
        cells = fem.functionspace(s.domain, ("DG", 0))
        density = function(cells, lambda x: np.where(x[0] < 2 / 3, 0.1, 0.9))
        stress = po.topology.stress_limit(-s.u.dx(0), po.topology.heaviside(density), 300, cells)
        inner = po.topology.stress_limit(s.u.dx(0), density, 300, cells)
        return po.Problem(**s.arguments, constraints=[stress, inner])

    problem, finer = bar(3), bar(6)
    set_stage(compiled(problem).model(), 4.0)
    stress, in_void = po.check(problem, finer).constraints
    assert (stress.seen, stress.checked, stress.limit) == pytest.approx((300, 375, 300))
    assert (stress.excess, *stress.where) == pytest.approx((0.25, 11 / 12))
    assert (in_void.checked, in_void.holds) == (0, True)
    assert stage_of(compiled(finer).model()) == 4


def test_scenarios_are_checked_at_their_worst():
    def loads(n, **options):
        s = parts(n)
        problem = po.Problem(**s.arguments, constraints=sag(s))
        return po.Scenarios(problem, {s.factor: [1, 2, 0.5]}, **options)

    check = solve(loads(3, finer=lambda: loads(6))).check
    (row,) = check.constraints
    assert (row.checked, row.case, check.states) == (pytest.approx(9 / 8, 1e-5), 1, 21)
    assert "at (0.5) in scenario 1" in check.message


@pytest.mark.parametrize("architecture", ["mdf", "idf"])
def test_coupled_problems_carry_their_parameters(architecture):
    def coupled(n, **options):
        problem = string(n)
        load = po.Coupling(po.Parameters([0.5]), problem.control, np.array([[2.0]]))
        return po.Coupled({"string": problem}, [load], architecture=architecture, **options)

    (row,) = solve(coupled(3, finer=lambda: coupled(6))).check.constraints
    assert (row.name, row.checked) == ("string: sag", pytest.approx(9 / 8, 1e-5))


@pytest.mark.parametrize(("weight", "is_lost"), [(0.72, True), (0.0, False)])
def test_an_objective_is_called_out_only_if_its_gain_is_gone(weight, is_lost):
    """∫u is q / 16 on two cells and 5 q / 64 on four, so the finer objective is always higher."""

    def problem(n, **options):
        s = parts(n, start=0.0 if is_lost else 16.1)
        cost = fem.Constant(s.domain, weight / 10) * s.q
        s.arguments["objective"] = (s.u - cost) * ufl.dx
        return po.Problem(**s.arguments, bounds=(0 if is_lost else 16, 32), **options)

    result = solve(problem(2, finer=lambda: problem(4)))
    assert result.check.objective.checked > result.check.objective.seen + 0.2
    assert result.check.holds is not is_lost
    called_out = "the objective rises by 0.196 from the start, where the optimizer saw it fall by"
    assert (f"{called_out} 0.304" in result.message) is is_lost


def no_memory():
    raise MemoryError


def without_state():
    s = parts(6)
    s.factor.value = np.inf
    return po.Problem(**s.arguments, constraints=sag(s))


@pytest.mark.parametrize(
    ("finer", "reason"),
    [
        (no_memory, "unchecked: MemoryError."),
        (without_state, "unchecked: in the finer analysis"),
        (lambda: string(3), "would check nothing"),
    ],
)
def test_a_failed_check_costs_no_result(finer, reason, shared_tmp_path):
    problem = string(3, finer=finer)
    result = solve(problem, output=shared_tmp_path)
    assert reason in result.message
    assert not result.check.holds
    assert problem.control.value == pytest.approx(9, 1e-5)
    summary = json.loads((shared_tmp_path / "result.json").read_text())
    assert summary["check"]["objective"] == {"seen": result.objective, "checked": None}


def test_the_results_are_on_disk_before_the_check_and_its_problem_is_freed(shared_tmp_path):
    found = []

    def finer():
        problem = string(6)
        found.extend([(shared_tmp_path / "design.npz").exists(), weakref.ref(compiled(problem))])
        return problem

    solve(string(3, finer=finer), output=shared_tmp_path)
    assert (found[0], found[1]()) == (True, None)


@pytest.mark.parametrize(
    ("finer", "complaint"),
    [
        (lambda: 6, "same class as the one that is checked, not a int"),
        (lambda: string(6, lambda s: []), r"its constraints are \[\], and this one's are"),
        (lambda: string(6, length=2.0), "on the same domain"),
        (lambda: string(2), "3 states for one with 4"),
    ],
)
def test_another_problem_is_refused(finer, complaint):
    with pytest.raises(po.ProblemError, match=complaint):
        po.check(string(3), finer)


def test_the_finer_problem_compiles_no_matrix_that_it_does_not_use(monkeypatch):
    problem, ranks, compile_form = string(3), [], assembly.compiled

    def counted(form, maps):
        ranks.append(len(form.arguments()))
        return compile_form(form, maps)

    monkeypatch.setattr(assembly, "compiled", counted)
    po.check(problem, lambda: string(6))
    assert ranks.count(2) == 1  # The state's Jacobian.


def test_the_manuals_examples():
    names = {}
    page = (Path(__file__).parents[3] / "docs/checking.md").read_text()
    for script in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(script, names)
    assert str(names["result"].check) in page


def test_bad_arguments_are_refused():
    with pytest.raises(po.ProblemError, match="`finer` must be a function"):
        string(3, finer=string(6))
    with pytest.raises(po.ProblemError, match="outside its bounds"):
        po.check(string(3, bounds=(2, 3)), string(6))


def test_a_control_can_be_left_out_of_the_carrying():
    def problem(n, q, factor):
        s = parts(n, start=q)
        s.factor.value = factor
        return po.Problem(**s.arguments | {"control": [s.q, s.factor]})

    finer = problem(6, 0.0, 1.0)
    carry_design(compiled(problem(3, 5.0, 7.0)), compiled(finer), besides=[0])
    assert [control.value for control in finer.control] == [0, 7]
