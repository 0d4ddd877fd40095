"""One run, of which the tests of the report change copies."""

import shutil

import pytest
import ufl
from problems import semilinear_parts, solve
from reports import CONTROL, FOLDER, LIMIT

import pdeopt as po


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """The folder and the result of a run that has awkward names."""
    parts, folder = semilinear_parts(), tmp_path_factory.mktemp("report") / FOLDER
    u, parts["control"].name = parts["state"], CONTROL
    limits = [po.Pointwise(u, u.function_space, name=LIMIT) <= 0.5, po.Integral(u**2 * ufl.dx) <= 9]
    return folder, solve(po.Problem(**parts, constraints=limits), output=folder)


@pytest.fixture
def copy(run, tmp_path):
    return shutil.copytree(run[0], tmp_path / FOLDER)
