"""The method that docs/architecture.md adds, in one file and one line."""

import re
import sys
from dataclasses import dataclass
from pathlib import Path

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


def test_a_record_that_a_resumed_run_would_lose_is_refused(gradient, shared_tmp_path):
    @dataclass
    class State(gradient.State):
        earlier: gradient.State | None = None

    class Forgetful(gradient.Gradient):
        def first_state(self, point):
            return State(**vars(super().first_state(point)))

        def step(self, state):
            state.earlier = gradient.State(state.at, state.s, state.y)
            super().step(state)

    with pytest.raises(TypeError, match="cannot hold `earlier`"):
        solve(heated(4), Forgetful(), output=shared_tmp_path / "run")
