"""However a mesh is saved, a problem on it has the same optimum."""

import codecs
import shutil

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_files import COMM, FORMATS, bend, convert, rewrite, save, saved_by_dolfinx

import pdeopt as po
from pdeopt.core.errors import on_root

pytestmark = pytest.mark.parallel

EDITS = {
    "crlf": lambda data: data.replace(b"\n", b"\r\n"),
    "bom": lambda data: codecs.BOM_UTF8 + data,
    "utf-16": lambda data: data.decode().encode("utf-16"),
    "latin-1": lambda data: data.decode().encode("latin-1"),
    "decomposed": lambda data: data.replace("è".encode(), "e\u0300".encode()),
}


def optimum(mesh, heated, held, ends):
    """Heat one half, within a limit, so that the block follows a profile. Sum up the result."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    heat = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    dx, ds = ufl.Measure("dx", mesh), ufl.Measure("ds", mesh)
    x = ufl.SpatialCoordinate(mesh)
    # Groups enter as coefficients, so that all files share one set of compiled forms.
    in_heated, in_cooled = fem.Function(heat.function_space), fem.Function(V)
    in_heated.x.array[heat.function_space.dofmap.list[heated]] = 1
    cooled = np.setdiff1d(ends, held)
    in_cooled.x.array[fem.locate_dofs_topological(V, mesh.topology.dim - 1, cooled)] = 1
    fixed = fem.locate_dofs_topological(V, mesh.topology.dim - 1, held)
    conduction = ufl.dot(ufl.grad(u), ufl.grad(v)) - in_heated * heat * v
    problem = po.Problem(
        state=u,
        control=heat,
        residual=conduction * dx(degree=4) + in_cooled * u * v * ds(degree=4),
        bcs=[fem.dirichletbc(0.0, fixed, V)],
        objective=((u - x[0] * x[1]) ** 2 + 1e-2 * heat**2) * dx(degree=4),
        bounds=(0.0, 3.0),
    )
    result = po.minimize(problem, tol=1e-9, verbose=False)
    assert result.converged
    design = np.sort(np.concatenate(COMM.allgather(result.x)))
    assert np.isclose(design[-1], 3)
    assert ((design > 0.1) & (design < 2.9)).any()
    return [result.objective, *design]


def by_tags(part, heated=2):
    return optimum(part.mesh, part.cells(heated), part.facets(3), part.facets(4))


def by_position(part):
    mesh, dim = part.mesh, part.mesh.topology.dim
    return optimum(
        mesh,
        dolfinx.mesh.locate_entities(mesh, dim, lambda x: x[0] < 1.001),
        dolfinx.mesh.locate_entities(mesh, dim - 1, lambda x: x[0] < 0.001),
        dolfinx.mesh.locate_entities(mesh, dim - 1, lambda x: abs(x[0] - 1) > 0.999),
    )


def optima(folder, clean, **cells):
    """The name of each form of the clean file, and the optimum on it."""

    def named(path):
        return by_tags(po.read_mesh(path), heated="pièce gauche")

    path, xdmf, dim = folder / "block.msh", folder / "ma pièce.XDMF", cells["dim"]
    for version, binary in FORMATS:
        form, options = f"{version}, binary={binary}", {"version": version, "binary": binary}
        yield form, named(save(path, **options, **cells))
        save(path, groups=False, **options, **cells)
        yield f"{form}, no groups", by_position(po.read_mesh(path))
        for name, edit in {} if binary else EDITS.items():
            yield f"{form}, {name}", named(rewrite(save(path, **options, **cells), edit))
    for options in [{"SaveAll": 1}, {"FirstNodeTag": 1000}, {"SecondOrderIncomplete": 1}]:
        yield str(options), named(save(path, **options, **cells))
    lifted = cells | {"move": lambda x: bend(x) + np.array([0, 0, 3 * (dim == 2)])}
    yield "z = 3", named(save(path, **lifted))
    on_root(COMM, lambda: shutil.copy(clean, folder / "ma pièce.MSH"))
    yield "path", named(folder / "ma pièce.MSH")

    part = po.read_mesh(clean)
    yield "DOLFINx", named(saved_by_dolfinx(part, xdmf))
    for name, edit in EDITS.items():
        yield f"DOLFINx, {name}", named(rewrite(saved_by_dolfinx(part, xdmf), edit))
    yield "meshio", by_tags(po.read_mesh(convert(clean, xdmf)))
    yield "meshio, inline", by_tags(po.read_mesh(convert(clean, xdmf, inline=True)))
    body, facets = (convert(clean, folder / f"{d}.xdmf", dim=d) for d in (dim, dim - 1))
    yield "meshio, two files", by_tags(po.read_mesh(body, facets=facets))
    convert(save(path, groups=False, **cells), xdmf)
    yield "meshio, no groups", by_position(po.read_mesh(xdmf))


@pytest.mark.parametrize(
    ("dim", "boxes", "order"),
    [
        # Each type of cell has forms of its own to compile.
        pytest.param(d, b, p, marks=[] if (d, b, p) == (2, False, 1) else pytest.mark.slow)
        for d in (2, 3)
        for b in (False, True)
        for p in (1, 2)
    ],
)
def test_every_form_gives_the_optimum_of_the_clean_file(shared_tmp_path, dim, boxes, order):
    cells = {"dim": dim, "boxes": boxes, "order": order, "move": bend}
    clean = save(shared_tmp_path / "clean.msh", **cells)
    objective, *design = by_position(po.read_mesh(clean))
    for form, found in optima(shared_tmp_path, clean, **cells):
        assert found[0] == pytest.approx(objective, rel=1e-8), form
        np.testing.assert_allclose(found[1:], design, atol=1e-5, err_msg=form)
