"""The tests marked `parallel` run once more, on two ranks. All of them take half an hour."""

from pathlib import Path

import pytest

FILES = [
    path
    for path in sorted(Path(__file__).parent.rglob("test_*.py"))
    if path.name != Path(__file__).name and "mark.parallel" in path.read_text()
]
PYTEST = "-m", "pytest", "-pno:cacheprovider"


def test_a_sample(on_two_ranks):
    run = on_two_ranks(*PYTEST, *FILES, "-m", "parallel and not slow", "--sample")
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.slow
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_every_case(path, on_two_ranks):
    run = on_two_ranks(*PYTEST, path, "-m", "parallel", timeout=1800)
    assert run.returncode == 0, run.stdout + run.stderr
