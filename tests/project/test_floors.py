"""What pdeopt asks of other packages: their oldest versions, and nothing of Gmsh."""

import ast
import json
import shutil
import sys
import tomllib

import pytest
from packaged import FOLDERS, ROOT, succeed
from packaging.requirements import Requirement

REQUIRED = [
    Requirement(line)
    for line in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
]
TREES = {
    path.relative_to(ROOT).as_posix(): ast.parse(path.read_bytes())
    for folder in FOLDERS
    for path in sorted((ROOT / folder).rglob("*.py"))
}

SCRIPT = """
from mpi4py import MPI
import importlib.util, json
import dolfinx, numpy as np, threadpoolctl, ufl
from dolfinx import fem
import pdeopt as po

assert not importlib.util.find_spec("gmsh")
with dolfinx.io.XDMFFile(MPI.COMM_WORLD, "square.xdmf", "w") as file:
    file.write_mesh(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4))
part = po.read_mesh("square.xdmf")
V = fem.functionspace(part.mesh, ("P", 1))
u, q, v = fem.Function(V, name="u"), fem.Function(V, name="q"), ufl.TestFunction(V)
problem = po.Problem(
    state=u,
    control=q,
    residual=(ufl.dot(ufl.grad(u), ufl.grad(v)) + (u - q) * v) * part.dx(),
    objective=((u - 1) ** 2 + q**2) * part.dx(),
    bounds=(0, 0.25),
)
po.minimize(problem, output="run").plot().savefig("plot.png")
with open("pools.json", "w") as file:
    json.dump([pool["filepath"] for pool in threadpoolctl.threadpool_info()], file)
"""


def test_gmsh_is_neither_required_nor_imported():
    assert "gmsh" not in {requirement.name for requirement in REQUIRED}
    imported = {
        name.partition(".")[0]
        for tree in TREES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.Import | ast.ImportFrom)
        for name in [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
    }
    assert "dolfinx" in imported
    assert "gmsh" not in imported


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the floors have wheels for Python 3.12")
def test_the_oldest_versions_run_a_problem_with_output(wheel, tmp_path):
    floors = [
        f"{requirement.name}=={bound.version}"
        for requirement in REQUIRED
        for bound in requirement.specifier
        if bound.operator == ">="
    ]
    assert len(floors) == len(REQUIRED)
    python = tmp_path / "env/bin/python"
    succeed(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    try:
        pip = (python, "-m", "pip", "install", "--only-binary=:all:", "--no-compile")
        succeed(*pip, f"{wheel}[fenicsx]", *floors, cwd=tmp_path)
        # A picture that cannot be drawn is only a warning.
        succeed(python, "-W", "error::RuntimeWarning", "-c", SCRIPT, cwd=tmp_path)
    finally:
        shutil.rmtree(tmp_path / "env")  # over a gigabyte

    result = json.loads((tmp_path / "run/result.json").read_text())
    assert result["converged"]
    assert result["objective"] == pytest.approx(0.75**2 + 0.25**2, rel=1e-5)  # u = q = 1/4
    for name in ("run/fields.pvtu", "run/design.png", "run/report.html", "plot.png"):
        assert (tmp_path / name).stat().st_size
    # Unless it finds NumPy's BLAS, threadpoolctl silently leaves each rank a thread for every core.
    assert any("numpy" in path for path in json.loads((tmp_path / "pools.json").read_text()))
