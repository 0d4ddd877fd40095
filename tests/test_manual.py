"""The examples in the README and the manual run as they are printed."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def test_the_readme(tmp_path, monkeypatch, capfd):
    (script,) = examples("README.md")
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)
    exec(script, names := {})
    assert names["result"].converged
    assert capfd.readouterr().out.splitlines()[-1] == script.splitlines()[-1].partition("# ")[2]
    assert (tmp_path / "runs" / "my-bracket" / "design.png").exists()


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(script, id=f"{page}-{number}")
        for page in ("own-solvers", "scenarios", "coupling", "shape")
        for number, script in enumerate(examples(f"docs/{page}.md"))
    ],
)
def test_the_manual(script, capfd):
    exec(script, {})
    assert "The run converged" in capfd.readouterr().out


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
