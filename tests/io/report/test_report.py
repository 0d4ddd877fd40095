"""The report, `pdeopt report` and `Result.plot`."""

import gc
import io
import os
import shutil
from xml.etree.ElementTree import fromstring

import matplotlib
import numpy as np
import pytest
import pyvista
from matplotlib import pyplot
from matplotlib.figure import Figure
from problems import COMM, algebraic, semilinear_parts, sheet, solve
from reports import CONTROL, FOLDER, LIMIT, Page, edit, number

import pdeopt as po
from pdeopt.cli import main
from pdeopt.io.report import plotter
from pdeopt.io.report.convergence import History, plot_objective, plot_residuals


def in_a_disc():
    """The point of the unit disc that is nearest to (3, -4)."""
    target = np.array([3.0, -4.0])
    return po.from_scipy(
        lambda x: (x - target) @ (x - target),
        [0.0, 0.0],
        jac=lambda x: 2 * (x - target),
        constraints={"type": "ineq", "fun": lambda x: 1 - x @ x, "jac": lambda x: -2 * x},
    )


@pytest.fixture
def figures_closed():
    yield
    pyplot.close("all")


def test_the_page_tells_what_the_result_does(run):
    folder, result = run
    page = Page(folder)
    assert page.sections["Converged"].findtext("p") == result.message
    assert number(page.figures["Objective"]) == pytest.approx(result.objective, rel=1e-7)
    assert page.figures["Iterations"] == str(result.iterations)
    assert [fromstring(svg).tag[-3:] for svg in page.images("Convergence").values()] == ["svg"] * 2
    assert page.images("Design") == {CONTROL: (folder / "design.png").read_bytes()}
    assert page.images("Constraints") == {
        LIMIT: (folder / "constraint_0.png").read_bytes(),
        f"multiplier of {LIMIT}": (folder / "multiplier_0.png").read_bytes(),
    }

    active, multiplier, _, limit = page.rows("Constraints")[LIMIT]
    at_the_limit = np.sum(pyvista.read(folder / "fields.pvtu")[LIMIT] > 0.4995)
    assert (active, limit) == (f"{at_the_limit} of 169", "≤ 0.5")
    assert number(multiplier) == pytest.approx(result.multipliers[0].sum(), rel=1e-3)
    assert page.rows("Constraints")["constraint 1"][0] == "no"

    for name, (_, _, share) in (times := page.rows("Where the time went")).items():
        assert int(share[:-1]) == pytest.approx(100 * result.timings[name] / result.seconds, abs=1)
    assert {"assembly", "factorizations"} < set(times)
    assert page.rows("The run")["Hessian products"] == [f"{result.counts['hessian_products']:,}"]


def test_names_stay_text_and_the_page_needs_nothing_else(run):
    root = Page(run[0]).root
    assert root.findtext(".//h1") == FOLDER
    assert root.findtext(".//title").startswith(FOLDER)
    assert root.findtext(".//figcaption") == CONTROL
    assert not {element.tag for element in root.iter()} & {"script", "i", "link", "iframe"}
    attributes = [pair for element in root.iter() for pair in element.items()]
    assert {value[:11] for name, value in attributes if name in ("src", "href")} == {"data:image/"}
    assert not any(word in root.findtext(".//style") for word in ("url(", "@import"))


def test_the_command_writes_the_same_page_whatever_the_settings(run, copy, capfd):
    (copy / "report.html").unlink()
    (copy / "design_2024.png").write_text("the user's own, and no picture")
    with matplotlib.rc_context({"text.usetex": True, "figure.facecolor": "black"}):
        assert main(["report", str(copy)]) == 0
        assert matplotlib.rcParams["text.usetex"]
    assert capfd.readouterr().out == f"{copy / 'report.html'}\n"
    assert (copy / "report.html").read_bytes() == (run[0] / "report.html").read_bytes()


def test_only_pictures_in_the_folder_are_shown(copy):
    (copy / "design.png").rename(copy.parent / "design.png")
    edit(pictures={"design.png": "gone", "../design.png": "outside"})(copy / "result.json")
    assert main(["report", str(copy)]) == 0
    assert "Design" not in Page(copy).sections


def test_a_run_that_did_not_converge(tmp_path):
    problem = algebraic([-1.2, 1.0], lambda p: (1 - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2)
    with pytest.warns(po.ConvergenceWarning):
        result = po.minimize(problem, max_iterations=2, output=tmp_path, verbose=False)
    page = Page(tmp_path)
    assert "Not converged: the iteration limit was reached" in page.sections
    shown = [number(item.text) for item in page.sections["Last accepted design"].iter("li")]
    assert shown == pytest.approx(result.x, rel=1e-7)


def test_a_run_that_failed_at_its_start(tmp_path, figures_closed):
    with pytest.warns(po.ConvergenceWarning):
        result = po.minimize(sheet(clamped=False), output=tmp_path, verbose=False)
    page = Page(tmp_path)
    assert "singular" in page.sections["Not converged: the state could not be solved"].findtext("p")
    assert page.figures["Objective"] == "–"
    assert page.root.find(".//img") is None
    assert [axes.texts[0].get_text() for axes in result.plot().axes] == ["No values"] * 2


def test_a_model_without_a_mesh(tmp_path):
    solve(in_a_disc(), output=tmp_path)
    page = Page(tmp_path)
    shown = [number(item.text) for item in page.sections["Design"].iter("li")]
    assert shown == pytest.approx([0.6, -0.8], abs=1e-5)
    _, multiplier, _, limit = page.rows("Constraints")["constraints"]
    assert (multiplier, limit) == ("−4", "≥ 0")


def cut(path):
    path.write_bytes(path.read_bytes()[:150])


def drop_last_line(path):
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))


@pytest.mark.parametrize(
    ("name", "damage", "phrase"),
    [
        (".", shutil.rmtree, "does not exist"),
        ("result.json", os.remove, "--resume"),
        ("result.json", cut, "result.json is damaged"),
        ("result.json", lambda path: path.write_text("[]"), "no format_version"),
        ("result.json", lambda path: path.write_text(10**5 * "["), "result.json is damaged"),
        ("result.json", edit(format_version=2), "Upgrade pdeopt"),
        ("result.json", edit(objective="<b>"), "'objective' has the wrong type"),
        ("result.json", edit(constraints=[{}]), "'constraints' has the wrong type"),
        ("history.csv", os.remove, "holds no history.csv"),
        ("history.csv", cut, "history.csv is damaged"),
        ("history.csv", drop_last_line, "result.json calls for"),
        ("history.csv", lambda path: path.write_bytes(b"\xff\0"), "history.csv is damaged"),
        ("design.png", cut, "design.png is damaged"),
    ],
)
def test_a_killed_or_damaged_run_is_refused(run, copy, capfd, name, damage, phrase):
    damage(copy / name)
    assert main(["report", str(copy)]) == 2
    (message,) = capfd.readouterr().err.splitlines()
    assert phrase in message
    if copy.exists():
        assert (copy / "report.html").read_bytes() == (run[0] / "report.html").read_bytes()


@pytest.mark.parametrize("values", [[0, 0], [1], [np.nan, np.inf], [1e-320, 1e308], [-1, 1e150]])
def test_any_history_can_be_plotted(values):
    history = History.of((n, value, abs(value), 0) for n, value in enumerate(values))
    left, right = (figure := Figure()).subplots(1, 2)
    plot_objective(left, history)
    plot_residuals(right, history, 1e-6)
    figure.savefig(io.BytesIO(), format="svg")
    assert np.isfinite([left.get_ylim(), right.get_ylim()]).all()


def test_zeros_and_lone_residuals_are_marked():
    axes = Figure().subplots()
    plot_residuals(axes, History.of((n, 1, 0.1 * (n == 70), 0) for n in range(100)), None)
    curve, zeros = axes.lines
    assert np.flatnonzero(curve.get_markevery()).tolist() == [70]
    assert set(zeros.get_xdata()) == set(range(100)) - {70}
    assert set(zeros.get_ydata()) == {axes.get_ylim()[0]}


@pytest.mark.parallel
def test_one_rank_alone_plots_the_design_as_the_run_left_it(figures_closed):
    parts = semilinear_parts()
    result = solve(po.Problem(**parts))
    parts["control"].x.array[:] = 0.0
    if COMM.rank == COMM.size - 1:
        objective, residuals, design = result.plot().axes
        assert list(objective.lines[0].get_ydata()) == [r.objective for r in result.history]
        assert residuals.lines[0].get_ydata()[-1] == result.history[-1].optimality
        # The source is positive in the lower half, and negative in the upper.
        image = design.images[0].get_array()
        upper, lower = (image[int(s * len(image)), image.shape[1] // 3] for s in (0.3, 0.75))
        assert upper[1] < 0.3 < 0.7 < lower[1]


@pytest.mark.parallel
def test_only_a_distributed_design_can_be_too_large_to_keep(monkeypatch, figures_closed):
    monkeypatch.setattr(plotter, "_MOST_SHARED_BYTES", 100)
    monkeypatch.setattr(plotter, "draw_grids", lambda designs: drawn.extend(designs) or [])
    drawn = []
    note = solve(po.Problem(**semilinear_parts())).plot().get_supxlabel()
    assert (drawn, "control" in note) == ((["control"], False) if COMM.size == 1 else ([], True))


def test_repeated_solves_leave_no_figure(tmp_path):
    def figures():
        gc.collect()
        return sum(type(thing) is Figure for thing in gc.get_objects())

    problem = po.from_scipy(lambda x: x @ x, [1.0], jac=lambda x: 2 * x)
    before = figures()
    results = [solve(problem, output=tmp_path, overwrite=True) for _ in range(3)]
    pyplot.close(results[-1].plot())
    assert figures() <= before
