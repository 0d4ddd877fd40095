"""The manual's examples run as they are printed, and its tables agree with the code."""

import ast
import dataclasses
import inspect
import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

from mpi4py import MPI

import pytest
from reanalysis import largest_stress

import pdeopt as po
from pdeopt.cli.models import shipped
from pdeopt.core import schedule
from pdeopt.methods.catalogue import METHODS

ROOT = Path(__file__).parents[2]


def read(page):
    return (ROOT / page).read_text()


def examples(page, language="python"):
    found = re.findall(rf"^```{language}\n(.*?)^```", read(page), re.DOTALL | re.MULTILINE)
    assert found, f"{page} has no {language} example"
    return found


def promised(script):
    """The output that the comment on a script's last line announces."""
    return script.splitlines()[-1].partition("# ")[2]


def rows(page, heading=""):
    """The cells of each row, in the tables whose first column has this heading, or in all."""
    tables = re.findall(rf"^\| {heading}.*\n\|-.*\n((?:\|.*\n)+)", read(page), re.MULTILINE)
    return [row.strip("| ").split(" | ") for table in tables for row in table.splitlines()]


def quoted(text):
    return re.findall(r"`([^`]+)`", text)


def test_the_readme(tmp_path, monkeypatch, capfd):
    (script,) = examples("README.md")
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)
    exec(script, names := {})
    assert names["result"].converged
    assert capfd.readouterr().out.splitlines()[-1] == promised(script)
    assert largest_stress(names["thickness"]) <= 1.03 * 150e6
    folder = tmp_path / "runs" / "my-bracket"
    assert (folder / "design.png").exists()
    assert json.loads((folder / "result.json").read_text())["pictures"]["design.png"] == "thickness"
    frame = min(folder.glob("design_history/*.pvtu")).read_text()
    assert {"thickness", "unfiltered thickness"} <= set(re.findall(r'Name="(.*?)"', frame))


@pytest.mark.slow
def test_the_tutorial(tmp_path):
    page = "docs/tutorial.md"
    model, price, check = examples(page)
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    (tmp_path / "arm.py").write_text(model)
    (tmp_path / "price.py").write_text(price)
    (tmp_path / "check.py").write_text(check)
    run = subprocess.run(
        ["sh", "-ec", "".join([*examples(page, "sh"), "python price.py; python check.py"])],
        cwd=tmp_path,
        env={**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.splitlines()[-2:] == [promised(price), promised(check)]

    folder = tmp_path / "runs/arm"
    result = json.loads((folder / "result.json").read_text())
    assert f"an objective of {result['objective']:.3f} kg" in read(page)
    sag, stress, _ = result["constraints"]
    assert sag["active"] == 1
    assert 0 < stress["active"] < 20
    assert (folder / "report.html").exists()
    assert (folder / "design_history.pvd").exists()
    fields = re.findall(r'Name="(.*?)"', (folder / "fields.pvtu").read_text())
    assert {"thickness", "displacement", "von Mises stress"} <= set(fields)


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(script, id=f"{page}-{number}")
        for page in ("own-solvers", "scenarios", "coupling", "shape", "free-shape", "verdicts")
        for number, script in enumerate(examples(f"docs/{page}.md"))
    ],
)
def test_the_manual(script, capfd):
    exec(script, {})
    assert "The run converged" in capfd.readouterr().out


def test_the_page_on_fitting(capfd):
    (script,) = examples("docs/fitting.md")
    exec(script, {})
    assert capfd.readouterr().out.strip() == promised(script)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_to_their_sections(page):
    for target, section in re.findall(r"\]\((?!http)([^)#]*)#([^)]+)", page.read_text()):
        headings = re.findall(r"^#+ (.*)", read(page.parent / (target or page.name)), re.MULTILINE)
        anchors = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
        assert section in anchors, target


@pytest.mark.parametrize("name", METHODS)
def test_a_method_page_gives_every_option_and_its_default(name):
    documented = {}
    for options, defaults, _ in rows(f"docs/{name}.md", "Option"):
        values = eval(f"[{defaults.replace('`', '').replace('−', '-')}]")
        documented |= zip(quoted(options), values, strict=True)
    assert documented == dataclasses.asdict(METHODS[name]())

    limit = re.search(
        r"`max_iterations` is ([\d,]+)", read(f"docs/{name}.md") + read("docs/api.md")
    )
    assert limit[1] == f"{METHODS[name].max_iterations:,}"


@pytest.mark.parametrize(
    ("name", "option"),
    [
        (name, option)
        for name, method in METHODS.items()
        for option, default in dataclasses.asdict(method()).items()
        if isinstance(default, str)
    ],
)
def test_a_method_page_gives_every_choice(name, option):
    with pytest.raises(po.ProblemError) as refusal:
        METHODS[name](**{option: None})
    choices = set(re.findall(r"'([\w-]+)'", str(refusal.value).partition("must be")[2]))
    (meaning,) = (row[2] for row in rows(f"docs/{name}.md", "Option") if option in quoted(row[0]))
    page = "tron" if meaning.startswith("As for [tron]") else name
    assert choices
    assert choices <= set(re.findall(r'"([\w-]+)"', read(f"docs/{page}.md")))


def api_entries():
    """Each name in the reference, and its bracketed parameters if it has any."""
    entries = (entry for row in rows("docs/api.md") for entry in quoted(row[0]))
    return dict(re.fullmatch(r"([\w.]+)(.*)", entry).groups() for entry in entries)


def members(owner):
    """What a module exports, or the public fields of a class and the functions that it defines."""
    if inspect.ismodule(owner):
        return set(owner.__all__)
    home = owner.__module__
    defined = {
        name
        for name, member in vars(owner).items()
        if isinstance(member, property)
        or (inspect.isfunction(member) and member.__module__ == home)
    }
    names = defined | set(getattr(owner, "__dataclass_fields__", ()))
    return {name for name in names if not name.startswith("_")}


def test_the_reference_has_every_public_name_and_no_other():
    assert {name for name in api_entries() if "." not in name} == set(po.__all__)


@pytest.mark.parametrize(
    "owner", ["Result", "ReducedFunctional", "Scenarios", "FreeShape", "topology"]
)
def test_the_reference_has_every_member(owner):
    listed = {name.partition(".")[2] for name in api_entries() if name.startswith(f"{owner}.")}
    assert listed == members(getattr(po, owner))


def test_the_reference_gives_the_true_signatures():
    def parameters(function):
        return [
            (p.name, p.kind, ... if isinstance(p.default, MPI.Comm) else p.default)
            for p in inspect.signature(function).parameters.values()
            if p.name not in ("self", "unknown")  # The second only serves to refuse options.
        ]

    unsigned = (po.Result, po.Status, po.topology, *METHODS.values())
    for name, signature in api_entries().items():
        owner, _, member = name.partition(".")
        target = getattr(po, owner)
        if signature:
            target = getattr(target, member) if member else target
            assert parameters(eval(f"lambda {signature[1:-1]}: 0")) == parameters(target), name
        elif member:
            assert not inspect.isfunction(getattr(target, member, None)), name
        else:
            assert target in unsigned or (inspect.isclass(target) and issubclass(target, Exception))


def test_the_steps_for_a_stage_and_for_a_coarser_mesh_are_the_schedules():
    page = " ".join(read("docs/continuation.md").split())
    assert f"after {schedule.STAGE_STEPS} steps" in page
    assert f"The coarsest takes at most {schedule.COARSEST_STEPS} steps" in page
    assert f"each one after it at most {schedule.REFINING_STEPS}." in page


def test_the_gallery_has_every_model_once():
    listed = [quoted(row[0])[0] for row in rows("docs/gallery.md", "Model")]
    assert sorted(listed) == sorted(shipped())


def test_troubleshooting_covers_every_status():
    headings = " ".join(re.findall(r"^### .*", read("docs/troubleshooting.md"), re.MULTILINE))
    assert set(re.findall(r"[A-Z_]{2,}", headings)) == set(po.Status.__members__)


def test_troubleshooting_quotes_real_messages():
    texts = "\n".join(
        node.value
        for path in (ROOT / "pdeopt").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    cells = [row[0] for row in rows("docs/troubleshooting.md", "Message")]
    quotes = re.findall(r'"(.*?)"', "\n".join(cells))
    assert quotes
    assert [quote for quote in quotes if quote not in texts] == []


def test_the_citation_is_of_this_release():
    project = tomllib.loads(read("pyproject.toml"))["project"]
    expected = {f"{key}: {project[key]}" for key in ("version", "license")}
    assert expected <= set(read("CITATION.cff").splitlines())
