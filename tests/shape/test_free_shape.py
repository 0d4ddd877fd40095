"""A shape run's folder, its endings, and what it refuses."""

import json
import shutil
import subprocess
import sys
from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from bodies import measure
from dolfinx import fem, mesh
from packaged import ROOT
from shapes import displacement, gathered, nodes_of, plate, quarter_bar, square, torsion
from surfaces import closed_surface

import pdeopt as po
from pdeopt.core.errors import on_root

QUIET = {"verbose": False}


def figures(result):
    return [(r.objective, r.optimality, r.details["mesh"]) for r in result.history]


def unconverged(shape, **options):
    with pytest.warns(po.ConvergenceWarning):
        return po.minimize(shape, **QUIET, **options)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, shape = MPI.COMM_WORLD.bcast(tmp_path_factory.mktemp("bar")), quarter_bar(check=True)
    return shape, po.minimize(shape, output=folder, **QUIET), folder


@pytest.mark.parallel
def test_the_folder_holds_the_part_with_its_groups(finished):
    shape, result, folder = finished
    ours, written = gathered(shape.part), gathered(po.read_mesh(folder / "part.msh"))
    assert written.names == ours.names
    np.testing.assert_allclose(np.sort(written.x, axis=0), np.sort(ours.x, axis=0), atol=1e-14)
    closed_surface(folder / "part.stl")
    cells = len(ours.cells)
    assert result.check.holds
    assert result.check.analysis.startswith(f"{4 * cells:,} cells of degree 2, against {cells:,}")
    meshes = int(result.history[-1].details["mesh"])
    assert f"each remeshing: {meshes - 1} in all" in (folder / "report.html").read_text()


@pytest.mark.parallel
def test_load_gives_the_part_back_to_the_bit(finished):
    shape, result, folder = finished
    other = quarter_bar()
    loaded = po.load(folder, other)
    assert figures(loaded) == figures(result) == figures(po.load(folder))
    ours, theirs = gathered(shape.part), gathered(other.part)
    np.testing.assert_array_equal(theirs.x, ours.x)
    np.testing.assert_array_equal(theirs.cells, ours.cells)
    energy = fem.assemble_scalar(fem.form(other.problem.state * other.part.dx()))
    assert -MPI.COMM_WORLD.allreduce(energy) == pytest.approx(result.objective, rel=1e-12)


@pytest.mark.parallel
def test_a_run_starts_from_another_and_from_where_it_ended(finished):
    _, result, folder = finished
    shape = quarter_bar(n=3)
    for options in ({"start_from": folder}, {}):
        first = unconverged(shape, max_iterations=0, **options)
        assert first.objective == pytest.approx(result.objective, rel=1e-12)
    po.minimize(finer := quarter_bar(size=0.06), start_from=folder, **QUIET)
    assert len(gathered(finer.part).cells) > 2 * len(gathered(shape.part).cells)


@pytest.mark.parallel
def test_a_run_resumes_on_whichever_mesh_it_was(finished, shared_tmp_path, without_pictures):
    _, whole, _ = finished
    meshes = [record.details["mesh"] for record in whole.history]
    options = {"output": shared_tmp_path, "resume": True}
    for stop in (meshes.index(2) - 1, meshes.index(2)):
        unconverged(quarter_bar(), max_iterations=stop, **options)
    resumed = po.minimize(quarter_bar(), **options, **QUIET)
    np.testing.assert_allclose(figures(resumed), figures(whole), rtol=1e-6, atol=1e-9)
    assert resumed.counts["linear_solves"] > whole.counts["linear_solves"]


@pytest.mark.parallel
def test_a_stored_checkpoint_still_resumes(shared_tmp_path, without_pictures):
    """It is that of `quarter_bar()` on its second mesh, in format version 1."""
    sample = ROOT / "tests/samples/free-shape/checkpoint.npz"
    on_root(MPI.COMM_WORLD, lambda: shutil.copy(sample, shared_tmp_path))
    steps = []
    result = po.minimize(
        quarter_bar(), output=shared_tmp_path, resume=True, callback=steps.append, **QUIET
    )
    assert steps[0].details["mesh"] == 2
    assert result.objective == pytest.approx(-1 / (2 * np.pi), rel=1e-4)


@pytest.mark.slow
def test_a_killed_run_goes_on_with_two_ranks(finished, tmp_path, on_two_ranks):
    _, whole, _ = finished
    (script := tmp_path / "bar.py").write_text(
        f"import os, sys; sys.path.insert(0, {str(ROOT / 'tests/support')!r})\n"
        "from shapes import po, quarter_bar\n"
        "def watch(record):\n"
        "    if sys.argv[2:] and record.details['mesh'] == 3: os.kill(os.getpid(), 9)\n"
        "po.minimize(quarter_bar(), output=sys.argv[1], resume=True, callback=watch)\n"
    )
    killed = subprocess.run([sys.executable, script, tmp_path / "run", "kill"], check=False)
    assert killed.returncode == -9
    run = on_two_ranks(script, tmp_path / "run")
    assert run.returncode == 0, run.stderr
    assert "\n   0 " not in run.stdout
    np.testing.assert_allclose(figures(po.load(tmp_path / "run")), figures(whole), 1e-5, 1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (partial(quarter_bar, n=5), "differs in the first mesh"),
        (partial(quarter_bar, sliding=["left"]), "differs in `sliding`"),
        (
            lambda: po.FreeShape(
                partial(torsion, area=2.0, held=("right", "top")),
                square(6),
                sliding=["left", "bottom"],
            ),
            "differs in the constraints' limits",
        ),
    ],
)
def test_the_checkpoint_of_another_problem_is_refused(finished, other, reason):
    shape = other()
    before = shape.part
    with pytest.raises(po.ProblemError, match=reason):
        po.minimize(shape, output=finished[2], resume=True, **QUIET)
    assert shape.part is before


def test_a_plain_run_and_a_free_shape_do_not_take_each_others_folders(
    finished, tmp_path, without_pictures
):
    plain = torsion(square(6), held=("right", "top"))
    unconverged(plain, method="auglag", max_iterations=0, output=tmp_path)
    with pytest.raises(po.ProblemError, match="the method is 'auglag' there"):
        po.minimize(quarter_bar(), output=tmp_path, resume=True)
    with pytest.raises(po.ProblemError, match="holds no mesh"):
        po.load(tmp_path, quarter_bar())
    with pytest.raises(po.ProblemError, match="not of this problem"):
        po.load(finished[2], plain)


def conducting_layout():
    """Heat is to pass from a short source to a sink, through a third of the square."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 24, 24, mesh.CellType.quadrilateral)
    ends = {
        "sink": lambda x: (x[0] == 0) & (abs(x[1] - 0.5) < 0.13),
        "source": lambda x: (x[0] == 1) & (abs(x[1] - 0.5) < 0.13),
    }
    part, V = po.make_part(domain, facets=ends), fem.functionspace(domain, ("Lagrange", 1))
    density, filtered = fem.Function(fem.functionspace(domain, ("DG", 0))), fem.Function(V)
    density.x.array[:] = 0.3
    u, residual, bcs, heat = conduction(part, po.topology.simp(filtered))
    return po.Problem(
        state=[filtered, u],
        control=density,
        residual=[po.topology.helmholtz_filter(density, filtered, 0.05), residual],
        bcs=[[], bcs],
        objective=heat,
        bounds=(0.0, 1.0),
        constraints=[po.Integral(density * ufl.dx) <= 0.3],
        solid=filtered,
    )


def conduction(part, conductivity):
    V = fem.functionspace(part.mesh, ("Lagrange", 1))
    u, v, dx = fem.Function(V), ufl.TestFunction(V), part.dx()(degree=2)
    residual = conductivity * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx - v * part.ds("source")
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, part.facets("sink")), V)]
    return u, residual, bcs, u * part.ds("source")


def conductor(part):
    (u, residual, bcs, heat), d = conduction(part, 1.0), displacement(part)
    area = po.Integral(1 * part.dx()) == 0.25
    return po.Problem(
        state=u, control=d, shape=d, residual=residual, bcs=bcs, objective=heat, constraints=[area]
    )


@pytest.mark.parallel
def test_a_density_becomes_a_part_in_one_run(shared_tmp_path, without_pictures):
    """With the area of the straight bar between its ends, the best conductor is that bar."""

    def chain():
        return po.FreeShape(conductor, conducting_layout(), fixed=["sink", "source"], check=False)

    shape, options = chain(), {"output": shared_tmp_path, "resume": True}
    with pytest.raises(po.ProblemError, match="no part yet"):
        _ = shape.part
    unconverged(shape, max_iterations=1, **options)
    layout = shared_tmp_path / "layout" / "result.json"
    written = layout.stat().st_mtime_ns
    assert json.loads(layout.read_text())["converged"]
    result = po.minimize(shape := chain(), **options, **QUIET)
    assert layout.stat().st_mtime_ns == written
    assert result.timings["layout"] > 0
    assert result.objective == pytest.approx(0.25, rel=1e-4)
    assert abs(gathered(shape.part).x[:, 1] - 0.5).max() == pytest.approx(0.125, abs=2e-3)


@pytest.mark.parallel
def test_limits_that_no_shape_meets_end_the_run():
    shape = po.FreeShape(
        partial(torsion, held=("right", "top"), limits=lambda area: [area == 2.0]),
        square(4),
        sliding=["left", "bottom"],
        within=square(2, 1.2),
        check=False,
    )
    result = unconverged(shape)
    assert result.status is po.Status.STALLED
    assert "meets the limit of 'area', while the part stays `within`" in result.message
    assert measure(gathered(shape.part)) == pytest.approx(1.2**2, rel=2e-3)


def test_no_limit_thins_a_wall_below_half_of_the_size():
    def strip(least):
        return po.FreeShape(
            partial(torsion, held=("right", "top"), limits=lambda area: [area <= least]),
            square(4),
            fixed=["left"],
            sliding=["bottom", "top"],
            size=0.5,
            check=False,
        )

    result = unconverged(shape := strip(0.1))
    assert "keeps widths of half the mesh's size" in result.message
    assert result.iterations < 30
    np.testing.assert_allclose(nodes_of(shape.part, "right")[:, 0], 0.25, rtol=0.01)


def test_a_run_says_that_the_least_width_holds_it_back():
    def lightest(part):
        (u, residual, bcs, _), d = conduction(part, 1.0), displacement(part)
        return po.Problem(
            state=u, control=d, shape=d, residual=residual, bcs=bcs, objective=1 * part.dx()
        )

    sides = {
        "sink": lambda x: x[0] == 0,
        "source": lambda x: x[0] == 1,
        "axis": lambda x: x[1] == 0,
    }
    part = po.make_part(square(4).mesh, facets=sides)
    result = po.minimize(
        po.FreeShape(lightest, part, sliding=list(sides), size=0.4, check=False), **QUIET
    )
    assert result.objective == pytest.approx(0.2, rel=5e-3)
    assert result.message.endswith("holds the design back.")


def test_a_limit_that_drifts_with_the_part_is_refused():
    def relative(part):
        return torsion(part, 0.9 * measure(gathered(part)))

    with pytest.raises(po.ProblemError, match="the same limits on every mesh"):
        po.minimize(po.FreeShape(relative, square(4)), **QUIET)


def test_a_part_that_grows_without_end_is_stopped():
    shape = po.FreeShape(partial(torsion, limits=lambda _: []), square(2), check=False)
    assert "has grown to 30 times its volume" in unconverged(shape).message


def test_a_failure_of_mmg_leaves_the_last_design(monkeypatch):
    def fail(*_, **__):
        raise po.ProblemError("Mmg has failed.")

    monkeypatch.setattr("pdeopt.shape.meshing.remeshed", fail)
    result = unconverged(shape := quarter_bar())
    assert result.message.endswith("the part needs a new mesh. Mmg has failed.")
    energy = fem.assemble_scalar(fem.form(shape.problem.state * shape.part.dx()))
    assert -energy == pytest.approx(result.objective) == result.history[-1].objective
    assert result.objective < result.history[0].objective


def bounded(part):
    problem = torsion(part)
    problem.bounds = (-0.1, 0.1)
    return problem


def without_shape(part):
    V = fem.functionspace(part.mesh, ("Lagrange", 1))
    u, f, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    return po.Problem(state=u, control=f, residual=(u - f) * v * ufl.dx, objective=u**2 * ufl.dx)


def quadrilaterals():
    return po.make_part(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2, mesh.CellType.quadrilateral))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: po.FreeShape(torsion(square(2)), square(2)), "must be a function"),
        (lambda: po.FreeShape(torsion, square(2).mesh), "must be a part"),
        (lambda: po.FreeShape(torsion, torsion(square(2))), "needs a `solid`"),
        (lambda: po.FreeShape(torsion, quadrilaterals()), "straight triangles"),
        (lambda: po.FreeShape(lambda part: None, square(2)), "not a NoneType"),
        (lambda: po.FreeShape(lambda _: torsion(square(2)), square(2)), "part that it is given"),
        (lambda: po.FreeShape(without_shape, square(2)), "control=d and shape=d"),
        (lambda: quarter_bar(fixed=["lid"]), "'lid', but the part's groups are: 'left', 'bottom'"),
        (lambda: quarter_bar(fixed=[0.5]), "by name or number"),
        (lambda: quarter_bar(fixed="left"), "both `fixed` and `sliding`"),
        (lambda: quarter_bar(fixed=["right", "top"]), "cannot change"),
        (lambda: quarter_bar(size=5), "Is the unit right"),
        (lambda: quarter_bar(size=0), "positive length"),
        (lambda: quarter_bar(within=square(2, 0.5)), "must start `within`"),
        (lambda: po.FreeShape(torsion, plate(side=2.0), sliding=["hole"]), "it is curved near"),
        (lambda: po.minimize(po.FreeShape(bounded, square(2))), "takes no bounds"),
        (lambda: po.minimize(quarter_bar(), "tron"), "cannot take 'tron'"),
        (lambda: po.Scenarios(quarter_bar(), {}), "FreeShape"),
        (lambda: po.Coupled({"bar": quarter_bar()}), "FreeShape"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(po.ProblemError, match=message):
        make()
