"""Pictures show the field the right way up, with or without OpenGL."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import matplotlib
import numpy as np
import pytest
from dolfinx import fem
from matplotlib.image import imread

from pdeopt.core.errors import on_root
from pdeopt.io.export.write import write_stl
from pdeopt.io.fields import pictures

COMM = MPI.COMM_WORLD


def field(mesh, element, formula):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(formula)
    return function


def corner():
    """One in the top right quarter of the unit square, and zero elsewhere."""
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    return field(mesh, ("DG", 0), lambda x: (x[0] > 0.5) & (x[1] > 0.5))


def pixels(path, shade):
    """The rows and columns of the pixels that have this shade of the colour map."""
    colour = matplotlib.colormaps["viridis"](shade)
    return np.argwhere(abs(imread(path) - colour).max(axis=2) < 0.02)


def assert_shows_the_corner(path):
    low, high = pixels(path, 0.0), pixels(path, 1.0)
    assert len(low) / len(high) == pytest.approx(3, rel=0.05)
    down, right = high.mean(axis=0) - low.mean(axis=0)
    assert down < 0 < right


def replace_renderer(monkeypatch, folder, source):
    script = folder / "renderer.py"
    on_root(COMM, lambda: script.write_text(source))
    monkeypatch.setattr(pictures, "_SCRIPT", script)


@pytest.mark.parallel
@pytest.mark.parametrize("pyvista_dies", [False, True])
def test_every_kind_of_field(shared_tmp_path, monkeypatch, pyvista_dies):
    if pyvista_dies:
        source = (
            "import os, runpy, signal, pyvista\n"
            "pyvista.Plotter = lambda **_: os.kill(os.getpid(), signal.SIGKILL)\n"
            f"runpy.run_path({str(pictures._SCRIPT)!r}, run_name='__main__')"
        )
        replace_renderer(monkeypatch, shared_tmp_path, source)
    line = dolfinx.mesh.create_unit_interval(COMM, 8)
    cube = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 2)
    strip = dolfinx.mesh.create_rectangle(COMM, [(0, 0), (8, 1)], (8, 2))
    mixed = basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2)
    height = field(cube, ("P", 1), lambda x: x[2])
    write_stl(shared_tmp_path / "slab.stl", height)
    fields = {
        "corner": corner(),
        "density": pictures.Solid(corner()),
        "body": pictures.Solid(height, shared_tmp_path / "slab.stl"),
        "long " * 40: corner(),
        "line": field(line, ("P", 2), lambda x: x[0] ** 2),
        "solid": field(cube, ("P", 1, (3,)), lambda x: x),
        "mixed": fem.Function(fem.functionspace(strip, mixed)),
        "nowhere": field(strip, ("DG", 0), lambda x: np.nan * x[0]),
    }
    folder = shared_tmp_path / "mes pièces"
    wanted = {folder / f"{name}.png": (rf"{name} $\nonsense$", f) for name, f in fields.items()}

    assert pictures.draw(wanted) == list(wanted)
    COMM.barrier()
    assert set(folder.iterdir()) == set(wanted)
    assert_shows_the_corner(folder / "corner.png")
    assert imread(folder / f"{'long ' * 40}.png").shape[1] < 1200
    assert len(pixels(folder / "line.png", 0.3)) > 1000
    assert len(pixels(folder / "mixed.png", 0.5)) > 100_000
    for name, shade in [("solid", 1.0), ("nowhere", 0.85), ("body", 1.0), ("density", 1.0)]:
        share = np.mean(abs(imread(folder / f"{name}.png")[..., :3] - shade).max(axis=2) < 0.01)
        assert 0.2 < share < 0.85
    assert 0.15 < np.mean(imread(folder / "density.png")[..., :3] < 0.01) < 0.25


@pytest.mark.parallel
def test_no_renderer_is_a_warning_and_leaves_no_stale_picture(shared_tmp_path, monkeypatch):
    replace_renderer(monkeypatch, shared_tmp_path, "raise SystemExit('no luck')")
    path = shared_tmp_path / "design.png"
    on_root(COMM, path.touch)
    with pytest.warns(RuntimeWarning, match=r"design\.png: no luck"):
        assert pictures.draw({path: ("design", corner())}) == []
    assert not path.exists()
