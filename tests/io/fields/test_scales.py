"""Colour scales, length scales and the deformed body."""

import numpy as np
import pytest
import pyvista
from dolfinx import fem
from problems import function, sheet, solve, square

import pdeopt as po
from pdeopt.io.fields.drawing.colours import ColourScale
from pdeopt.io.fields.drawing.jobs import Job, Noise, Style
from pdeopt.io.fields.drawing.legends import extremes
from pdeopt.io.fields.drawing.painters import with_matplotlib
from pdeopt.io.fields.drawing.render import picture
from pdeopt.io.fields.subjects import _worst_component
from pdeopt.io.folder import run_folder
from pdeopt.models import stress_topology

RAMP, SCATTER = np.linspace(1, 2, 500), np.random.default_rng(0).uniform(-1, 1, 500)


@pytest.mark.parametrize(
    ("values", "logarithmic"),
    [([1, 1, 2, 30], True), ([1, 29, 30, 30], False), ([0, 1, 1, 30], False), ([1, 1, 5], False)],
)
def test_the_scale_is_logarithmic_for_fields_with_a_few_peaks(values, logarithmic):
    assert ColourScale.of(np.array([*values, np.nan]), Style()).is_logarithmic == logarithmic


@pytest.mark.parametrize(
    ("values", "noise", "words"),
    [
        (300 + 1e-13 * SCATTER, Noise(), "300 throughout, to within"),
        (-2 + 1e-5 * SCATTER, Noise(1e-4), "−2 throughout, to within"),
        (1e-9 * SCATTER, Noise(1e-4, 1e-6), "0 throughout, to within"),
        (0 * SCATTER, Noise(), "0 throughout"),
    ],
)
def test_noise_gets_one_colour(values, noise, words):
    scale = ColourScale.of(values, Style(noise=noise))
    assert scale.shades(values) == pytest.approx(0.5, abs=2e-3)
    assert extremes(scale, ()).startswith(words)


def test_a_small_variation_is_no_noise():
    for values in (1e-20 * RAMP, 300 + 1e-3 * RAMP):
        assert np.ptp(ColourScale.of(values, Style()).shades(values)) == pytest.approx(1)


@pytest.mark.parametrize("ground", [0, 100_000])
@pytest.mark.parametrize(("outlier", "words"), [(1e6, "to 1×10⁶"), (-50, "from −50")])
def test_an_outlier_leaves_the_colours_to_the_field(outlier, words, ground):
    values = np.concatenate([RAMP, np.ones(ground), [outlier]])
    scale = ColourScale.of(values, Style())
    assert np.ptp(scale.shades(RAMP).clip(0, 1)) == pytest.approx(1)
    assert scale.clipped == (outlier < 0, outlier > 0)
    marked, *ends = scale.colours(scale.shades(np.array([outlier, scale.low, scale.high])))
    assert all(abs(marked - end).max() > 0.4 for end in ends)
    assert words in extremes(scale, ())


def test_a_lone_peak_on_a_flat_ground_is_the_field():
    scale = ColourScale.of(np.append(1e-16 * SCATTER, 1.0), Style())
    assert (scale.high, scale.clipped) == (1, (False, False))


def test_a_limit_joins_the_scale_unless_it_would_flatten_the_field():
    near, far = (ColourScale.of(RAMP, Style(limits=(limit,))) for limit in (2.5, 900))
    assert (near.high, far.high) == (2.5, 2)
    assert extremes(far, (900,)) == "from 1 to 2; limit 900"


def drawn(tmp_path, grid, style):
    """The axes of the body."""
    grid.cast_to_unstructured_grid().save(source := tmp_path / "grid.vtu")
    axes, *_ = picture(Job("title", style, source, tmp_path), with_matplotlib).axes
    return axes


def test_the_length_scale_is_true_and_the_void_is_left_out(tmp_path):
    strip = pyvista.ImageData(dimensions=(9, 3, 1), spacing=(5, 5, 5))
    strip["part"] = strip.points[:, :1] * [0, -1e-3, 0]
    strip["solid"] = 1 - strip.points[:, 0] / 40
    axes = drawn(tmp_path, strip, Style("deformed", magnification=100))

    corners = np.concatenate([path.vertices for path in axes.collections[0].get_paths()])
    assert (corners[:, 0].max(), corners[:, 1].min()) == pytest.approx((20, -2))
    axes.figure.draw_without_rendering()
    (bar,) = axes.lines
    ends = (bar.get_transform() - axes.transData).transform(bar.get_xydata())
    assert np.ptp(ends[:, 0]) == pytest.approx(5, rel=1e-3)
    assert [text.get_text() for text in axes.texts] == ["5", "from 0 to 0.02"]


def test_a_body_is_cut_open_if_its_surface_hides_the_field(tmp_path):
    cube = pyvista.ImageData(dimensions=(3, 3, 3))
    cube["part"] = 7.0 * (cube.points == 1).all(axis=1)
    axes = drawn(tmp_path, cube, Style())
    assert axes.get_title() == "title, cut at y = 1"
    assert axes.texts[-1].get_text() == "from 0 to 7"


@pytest.mark.parallel
def test_a_limited_vector_is_drawn_by_its_worst_component():
    space = fem.functionspace(square(2), ("P", 1, (2,)))
    vector = function(space, lambda x: np.array([x[0], -9 * x[1]]))
    for constraint, formula in (
        (po.Pointwise(vector, space) <= 2, lambda x: x[0]),
        (po.Pointwise(vector, space) >= -20, lambda x: -9 * x[1]),
    ):
        worst = _worst_component(vector, constraint)
        assert worst.x.array == pytest.approx(function(worst.function_space, formula).x.array)


@pytest.fixture
def subjects(monkeypatch):
    """What a run asks to have drawn, by the stem of each file."""
    asked = {}

    def draw(wanted):
        asked.update({path.stem: subject for path, (_, subject) in wanted.items()})
        return []

    monkeypatch.setattr(run_folder, "draw", draw)
    return asked


@pytest.mark.parallel
def test_a_layout_shows_its_stress_and_its_displacement_in_the_solid(shared_tmp_path, subjects):
    with pytest.warns(po.ConvergenceWarning):
        po.minimize(
            stress_topology.problem(n=10, check=False), max_iterations=2, output=shared_tmp_path
        )
    solid = subjects["solid"].density
    assert subjects["constraint_0"].solid is subjects["report_deformed"].solid is solid


@pytest.mark.parallel
def test_a_run_knows_its_noise_its_limits_and_its_magnification(shared_tmp_path, subjects):
    problem = sheet(modulus=1e3)
    (limit,) = problem.constraints
    problem.constraints, problem.bounds = [limit.quantity <= 1e3], (1.0, 200.0)
    solve(problem, "homotopy", output=shared_tmp_path)

    for name, constant in (("design", 1), ("multiplier_0", 0)):
        values = subjects[name].function.x.array
        assert np.ptp(values) > 0
        assert ColourScale.of(values, subjects[name].style).constant == pytest.approx(
            constant, 1e-4
        )
    stress, moves = subjects["constraint_0"], subjects["report_deformed"]
    assert ColourScale.of(stress.function.x.array, stress.style).constant is None
    assert stress.style.limits == (1e3,)
    assert moves.style.magnification == 2  # The tip of a sheet of length 2 moves by 0.04.
