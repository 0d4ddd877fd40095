"""Coupled disciplines, against the same problems stated as one."""

import json

import basix.ufl
import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from problems import (
    COMM,
    function,
    integrate,
    largest,
    on_boundary,
    reaction,
    semilinear_parts,
    solve,
    species,
    square,
)

import pdeopt as po

pytestmark = pytest.mark.parallel

both = pytest.mark.parametrize("architecture", ["mdf", "idf"])
SOLVERS = ["newton", "gauss-seidel", "jacobi"]


@pytest.fixture(scope="module")
def monolithic():
    results = {}
    for limited in (False, True):
        domain, P1 = square(6), basix.ufl.element("P", "triangle", 1)
        W = fem.functionspace(domain, basix.ufl.mixed_element([P1, P1]))
        u, q = fem.Function(W), fem.Function(fem.functionspace(domain, P1))
        first, second, objective, limit = reaction(*ufl.split(u), q, *ufl.TestFunctions(W))
        walls = [fem.dirichletbc(function(W, 0.1), on_boundary(W))]
        problem = po.Problem(
            state=u,
            control=q,
            residual=first + second,
            bcs=walls,
            objective=objective,
            constraints=[limit] * limited,
        )
        results[limited] = solve(problem, tol=1e-8)
    return results


@both
@pytest.mark.parametrize(
    "method",  # The test of breadth has the other two on this problem.
    ["auto", "rsnk", *(pytest.param(name, marks=pytest.mark.slow) for name in ("sqp", "auglag"))],
)
def test_the_optimum_is_that_of_the_mixed_space(monolithic, architecture, method):
    result = solve(species(architecture=architecture), method)
    assert result.objective == pytest.approx(monolithic[True].objective, rel=1e-5)
    assert result.multipliers["a"] == pytest.approx(monolithic[True].multipliers, rel=1e-3)
    assert result.multipliers["b"] == []


@pytest.mark.parametrize("solver", SOLVERS)
def test_each_coupled_solver(monolithic, solver):
    result = solve(species(False, solver=solver))
    assert result.objective == pytest.approx(monolithic[False].objective, rel=1e-8)


@pytest.mark.parametrize("method", [po.Rsnk(), po.Rsnk(nested="gmres"), po.Rsnk(step="composite")])
def test_idf_with_the_disciplines_multigrid(monolithic, method):
    result = solve(species(architecture="idf", petsc={"pc_type": "gamg"}), method)
    assert result.objective == pytest.approx(monolithic[True].objective, rel=1e-5)


def test_aitken_and_newton_save_solves():
    def solves(solver):
        value = po.ReducedFunctional(species(solver=solver))
        value.hessian(value.start, np.ones_like(value.start))
        return value.counts["linear_solves"]

    newton, aitken, jacobi = map(solves, SOLVERS)
    assert 2 * max(newton, aitken) < jacobi


@both
def test_the_derivatives_pass_the_taylor_test(architecture):
    problem = species(architecture=architecture)
    problem.disciplines["a"].control[0].x.array[:] = 2.0
    assert po.taylor_test(problem).passed


def test_one_word_changes_the_architecture(shared_tmp_path):
    problem = species(False)
    first = solve(problem)
    problem.architecture = "idf"
    second = solve(problem, output=shared_tmp_path)
    assert (first.method, second.method) == ("rsnk", "rsnk")
    assert len(second.x) > len(first.x)  # The exchanged values have joined the design.
    assert second.objective == pytest.approx(first.objective, rel=1e-7)
    (b, (_, q)) = problem.disciplines["b"].state, problem.disciplines["b"].control
    assert integrate(((b - 1) ** 2 + 1e-3 * q**2) * ufl.dx) == pytest.approx(first.objective)

    # The values on the boundary are constant, and so are not exchanged.
    sizes = json.loads((shared_tmp_path / "result.json").read_text())["sizes"]
    assert sizes == {"controls": 99, "constraints": 50, "states": 98, "couplings": 50}
    assert {path.name for path in shared_tmp_path.glob("design*.png")} == {"design.png"}


class Scalar(po.Model):
    """u = gain * x₀ + x₁, with the objective (u − 1)² + x₁²."""

    def __init__(self, gain):
        super().__init__(start=[0.0, 0.5])
        self.row = np.array([gain, 1.0])

    def solve_state(self, x, guess):
        return [self.row @ x]

    def residual(self, x, u):
        return u - self.row @ x

    def objective(self, x, u):
        return (u[0] - 1) ** 2 + x[1] ** 2

    def linearize(self, x, u):
        return po.Linearization(
            objective_x=[0, 2 * x[1]],
            objective_u=2 * (u - 1),
            residual_x=-self.row[None],
            residual_u=np.eye(1),
            solve=np.copy,
            solve_transposed=np.copy,
        )


def ring(gain, **options):
    links = [po.Coupling(("left", 0), ("right", 0)), po.Coupling(("right", 0), ("left", 0))]
    return po.Coupled({"left": Scalar(gain), "right": Scalar(gain)}, links, **options)


def test_a_divergent_sweep_names_its_discipline_and_others_succeed():
    with pytest.warns(po.ConvergenceWarning, match="diverges.* discipline '(left|right)'.*newton"):
        result = po.minimize(ring(3.0, solver="jacobi"), verbose=False)
    assert result.status is po.Status.STATE_FAILED
    for options in ({"solver": "newton"}, {"solver": "gauss-seidel"}, {"architecture": "idf"}):
        assert solve(ring(3.0, **options)).x[:2] == pytest.approx([-0.4, -0.4], abs=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_coupled_problem_without_a_solution_names_a_discipline(solver):
    with pytest.warns(po.ConvergenceWarning, match="the discipline '(left|right)' sends"):
        po.minimize(ring(1.0, solver=solver), verbose=False)


@both
def test_a_failure_within_a_discipline_names_it(architecture):
    problem = ring(0.5, architecture=architecture)
    problem.disciplines["right"].solve_state = lambda x, guess: [np.nan]
    with pytest.warns(po.ConvergenceWarning, match="in the discipline 'right', the state is NaN"):
        po.minimize(problem, verbose=False)


@both
def test_an_own_solver_beside_a_distributed_one(architecture):
    """A thermostat reads the mean of u, and heats by its own state."""
    V = fem.functionspace(domain := square(6), ("P", 1))
    u, v, heat = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    room = po.Problem(
        state=u,
        control=heat,
        residual=(ufl.dot(ufl.grad(u), ufl.grad(v)) + (2 * u - heat) * v) * ufl.dx,
        objective=(u - 2) ** 2 * ufl.dx,
    )
    mean = np.full((1, len(u.x.array)), 1 / 49)
    links = [po.Coupling(u, ("thermostat", 0), mean), po.Coupling(("thermostat", 0), heat)]
    problem = po.Coupled({"room": room, "thermostat": Scalar(-1)}, links, architecture=architecture)
    best = scipy.optimize.minimize_scalar(lambda s: (s / 3 - 2) ** 2 + (2 * s / 3 - 1) ** 2 + s**2)
    assert solve(problem).objective == pytest.approx(best.fun, rel=1e-8)
    assert heat.value == pytest.approx(2 * best.x / 3, rel=1e-4)


def halves(**options):
    """Schwarz's method for −Δu = q, on two meshes that overlap and do not match."""
    q, problems, ends = po.Parameters([1.0]), {}, []
    for name, left, right, n in (("west", 0.0, 0.6, 3), ("east", 0.45, 1.0, 4)):
        domain = mesh.create_rectangle(COMM, [(left, 0), (right, 1)], (n, n))
        V = fem.functionspace(domain, ("P", 2))
        u, given, load, v = (
            *map(fem.Function, (V, V)),
            fem.Constant(domain, 0.0),
            ufl.TestFunction(V),
        )
        cut = on_boundary(V, lambda x: np.isclose(x[0], 0.6) | np.isclose(x[0], 0.45))
        outer = on_boundary(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
        x = ufl.SpatialCoordinate(domain)[0]
        problems[name] = po.Problem(
            state=u,
            control=[given, load],
            residual=(ufl.dot(ufl.grad(u), ufl.grad(v)) - load * v) * ufl.dx,
            bcs=[fem.dirichletbc(0.0, outer, V), fem.dirichletbc(given, cut)],
            objective=(u - 3 * x * (1 - x)) ** 2 * ufl.dx,
        )
        ends.append((u, given, load))
    links = [po.Coupling(ends[n][0], ends[1 - n][1]) for n in range(2)]
    return po.Coupled(problems, links + [po.Coupling(q, end[2]) for end in ends], **options), q


@both
def test_values_are_interpolated_between_meshes(architecture):
    problem, load = halves(architecture=architecture)
    result = solve(problem)
    assert load.values == pytest.approx([6.0], rel=1e-5)
    assert COMM.allreduce(len(result.x)) == 1 + (7 + 9) * (architecture == "idf")


@pytest.mark.parametrize("method", ["auto", "rsnk", "lbfgs"])
def test_a_control_may_be_a_map_of_a_few_parameters(method):
    parts = semilinear_parts(8)
    q, space = parts["control"], parts["control"].function_space
    patches = [function(space, lambda x, y=y: 1.0 * (abs(x[1] - y) < 0.2)) for y in (0.25, 0.75)]
    parameters = po.Parameters([0.0, 0.0], bounds=(-40, None))
    basis = np.column_stack([patch.x.array for patch in patches])
    mapped = po.Coupled({"plate": po.Problem(**parts)}, [po.Coupling(parameters, q, basis, 1.0)])
    result = solve(mapped, method)
    assert largest(abs(q.x.array - basis @ parameters.values - 1)) < 1e-12

    p = fem.Constant(space.mesh, (0.0, 0.0))
    by_hand = {q: p[0] * patches[0] + p[1] * patches[1] + 1}
    forms = {key: ufl.replace(parts[key], by_hand) for key in ("residual", "objective")}
    reference = solve(po.Problem(**{**parts, **forms, "control": p}, bounds=(-40, None)))
    assert result.objective == pytest.approx(reference.objective, rel=1e-6)
    assert parameters.values == pytest.approx(p.value, rel=1e-3)


WRONG = {
    "the discipline 'middle', which does not exist. There are: left, right": (
        ("middle", 0),
        ("left", 0),
    ),
    "discipline 'rihgt', which does not": (("left", 0), ("rihgt", 0)),
    "'left' to the discipline 'right' has mismatched sizes.* reads 1 values and sets 2": (
        ("left", 0),
        ("right", [0, 1]),
    ),
    r"'right' has mismatched sizes.* shape \(3, 1\)": (("left", 0), ("right", 0), np.ones((3, 1))),
    "sets entry 2 of the control of the discipline 'right'": (("left", 0), ("right", 2)),
    "reads entry 1 of the state of the discipline 'left'": (("left", 1), ("right", 0)),
    "entries of the discipline 'left' by whole numbers": (("left", "pressure"), ("right", 0)),
    "'right' twice": (("left", [0, 0]), ("right", [1, 1])),
    "must be a matrix": (("left", 0), ("right", 0), "linear"),
    "holds NaN": (("left", 0), ("right", 0), [[np.nan]]),
    "`offset` for the discipline 'right'": (("left", 0), ("right", 0), None, [1, 2]),
    "no state of any discipline": (np.zeros(3), ("right", 0)),
}


@pytest.mark.parametrize(("message", "arguments"), WRONG.items())
def test_a_wrong_coupling_is_named(message, arguments):
    with pytest.raises(po.ProblemError, match=message):
        solve(po.Coupled({"left": Scalar(1), "right": Scalar(1)}, [po.Coupling(*arguments)]))


def test_other_wrong_input_is_named():
    plate = po.Problem(**(parts := semilinear_parts(4)), bounds=(0, 1))
    free, q = po.Problem(**parts), parts["control"]
    aside = mesh.create_rectangle(COMM, [(5, 0), (6, 1)], (2, 2))
    far = po.Problem(**semilinear_parts(domain=aside))
    T, s = fem.Function(q.function_space), ufl.TestFunction(q.function_space)
    reader = po.Problem(
        state=T, control=q, residual=(T - q - free.state) * s * ufl.dx, objective=None
    )
    for message, make in {
        "'reader' holds a state or a control of 'plate' as fixed": lambda: po.Coupled(
            {"plate": free, "reader": reader}
        ),
        "architecture must be one of mdf, idf": lambda: ring(1, architecture="sand"),
        "solver must be one of": lambda: ring(1, solver="picard"),
        "derivatives are products.* rsnk\\.$": lambda: solve(ring(0.5), "ipopt"),
        "tolerance must lie": lambda: ring(1, tolerance=0),
        "must give each its name": lambda: po.Coupled([plate]),
        "'flow' must be a Problem or a Model": lambda: po.Coupled({"flow": 3}),
        "a list of Coupling": lambda: po.Coupled({"plate": plate}, [(1, 2)]),
        "finite numbers": lambda: po.Parameters([np.nan]),
        "crossed": lambda: po.Parameters([0.0], bounds=(1, 0)),
        "'a' and 'b' have the same Function": lambda: po.Coupled({"a": plate, "b": free}),
        "'plate' that has bounds": lambda: po.Coupled(
            {"plate": plate}, [po.Coupling(po.Parameters([1]), q, np.ones((len(q.x.array), 1)))]
        ),
        "no control of the discipline 'far'": lambda: po.Coupled(
            {"plate": free, "far": far}, [po.Coupling(far.state, ("far", q))]
        ),
        "'far' to the discipline 'plate' sets 25 nodes that lie outside": lambda: po.Coupled(
            {"plate": free, "far": far}, [po.Coupling(far.state, q)]
        ),
        "no design variable": lambda: po.Coupled({"plate": free}, [po.Coupling(free.state, q)]),
    }.items():
        with pytest.raises(po.ProblemError, match=message):
            make()
