"""The method that docs/architecture.md adds, in one file and one line."""

import re
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from problems import heated, on_root, solve

import pdeopt as po
from pdeopt import methods
from pdeopt.methods import catalogue

pytestmark = [pytest.mark.parallel, pytest.mark.usefixtures("without_pictures")]
PAGE = Path(__file__).parents[2] / "docs/architecture.md"


@pytest.fixture
def gradient(shared_tmp_path, monkeypatch):
    """Do as the page says, but with the file in another folder, and a copy of the catalogue."""
    file, line = re.findall(r"^```python\n(.*?)^```", PAGE.read_text(), re.DOTALL | re.MULTILINE)
    assert len(line.splitlines()) == 1
    on_root(lambda: (shared_tmp_path / "gradient.py").write_text(file))
    monkeypatch.setattr(methods, "__path__", [*methods.__path__, str(shared_tmp_path)])
    exec(line + Path(catalogue.__file__).read_text(), edited := {})
    monkeypatch.setitem(catalogue.METHODS, "gradient", edited["METHODS"]["gradient"])
    yield sys.modules["pdeopt.methods.gradient"]
    del sys.modules["pdeopt.methods.gradient"], methods.gradient


def test_it_converges_and_resumes_with_the_same_steps(gradient, shared_tmp_path):
    whole = solve(heated(4, alpha=1e-2), "gradient")
    assert whole.method == "gradient"
    assert whole.objective == pytest.approx(solve(heated(4, alpha=1e-2)).objective, rel=1e-8)

    options = {"output": shared_tmp_path / "run", "resume": True}
    with pytest.warns(po.ConvergenceWarning):
        po.minimize(heated(4, alpha=1e-2), "gradient", max_iterations=2, verbose=False, **options)
    rest = solve(heated(4, alpha=1e-2), "gradient", **options)
    ours, theirs = ([record.objective for record in run.history[:6]] for run in (rest, whole))
    assert ours == pytest.approx(theirs, rel=1e-10)
    assert theirs[3] < 0.99 * theirs[2]  # So a forgotten step length would have shown.


def test_it_refuses_what_it_cannot_take(gradient):
    with pytest.raises(po.ProblemError, match="'gradient' cannot take this problem"):
        solve(heated(4, limit=0.9), "gradient")
    with pytest.raises(po.ProblemError, match="`length` must be a positive number"):
        gradient.Gradient(length=0)


@pytest.mark.parametrize(
    ("first", "later", "message"),
    [
        (lambda state: None, lambda state: state.at, "cannot hold `earlier`"),
        (lambda state: state.at, lambda state: state.at, "has at.point, earlier.point"),
    ],
    ids=["late", "second point"],
)
def test_an_earlier_point_is_not_lost_in_silence(gradient, first, later, message, shared_tmp_path):
    @dataclass
    class State(gradient.State):
        earlier: gradient.Merit | None = None

    class Forgetful(gradient.Gradient):
        def first_state(self, point):
            state = super().first_state(point)
            return State(**vars(state), earlier=first(state))

        def step(self, state):
            state.earlier = later(state)
            super().step(state)

    with pytest.raises(TypeError, match=message):
        solve(heated(4), Forgetful(), output=shared_tmp_path / "run")


def test_a_state_that_is_left_behind_or_misshapen_is_refused(gradient, shared_tmp_path):
    class Copying(gradient.Gradient):
        def iterates(self, state, tol):
            return super().iterates(replace(state), tol)

    class Misshapen(gradient.Gradient):
        def first_state(self, point):
            return replace(super().first_state(point), s=np.ones((3, 3)))

    for method, message in ((Copying(), "is not the iterate"), (Misshapen(), "`method.s:x`")):
        with pytest.raises(TypeError, match=message):
            solve(heated(4), method, output=shared_tmp_path / "run", overwrite=True)


def test_a_name_that_is_taken_is_refused():
    with pytest.raises(TypeError, match="'lbfgs' is taken"):
        exec(Path(catalogue.__file__).read_text(), {"Mine": type("Mine", (po.Lbfgs,), {})})
