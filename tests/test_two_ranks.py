"""Every test marked `parallel` runs once more, on two ranks."""

from pathlib import Path

import pytest

FILES = [
    path
    for path in sorted(Path(__file__).parent.glob("test_*.py"))
    if path.name != Path(__file__).name and "mark.parallel" in path.read_text()
]


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_on_two_ranks(path, on_two_ranks):
    run = on_two_ranks("-m", "pytest", path, "-m", "parallel and not slow", "-pno:cacheprovider")
    assert run.returncode == 0, run.stdout + run.stderr
