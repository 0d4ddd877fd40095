"""Every test marked `parallel` runs once more, on two ranks: one case, or slowly all."""

from pathlib import Path

import pytest

FILES = [
    path
    for path in sorted(Path(__file__).parent.glob("test_*.py"))
    if path.name != Path(__file__).name and "mark.parallel" in path.read_text()
]


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
@pytest.mark.parametrize(
    "cases", [["--last-cases"], pytest.param([], marks=pytest.mark.slow)], ids=["last", "all"]
)
def test_on_two_ranks(path, cases, on_two_ranks):
    options = ["-m", "parallel and not slow", "-pno:cacheprovider", *cases]
    run = on_two_ranks("-m", "pytest", path, *options)
    assert run.returncode == 0, run.stdout + run.stderr
