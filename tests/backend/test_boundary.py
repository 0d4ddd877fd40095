"""What may change with a release of DOLFINx, UFL or PETSc is named only in pdeopt/backend."""

import ast
import re

import pytest
from packaged import FOLDERS, ROOT

SOURCES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for folder in FOLDERS
    for path in sorted((ROOT / folder).rglob("*.py"))
}
PRIVATE = re.compile(r"\b(cpp|_cpp|_cpp_object|_ufl_cargo|_ufl_domain)\b")
MODULES = r"""
    petsc4py | ffcx | dolfinx\.(fem\.petsc|la|geometry|io|graph|jit|common|__version__)
    | ufl\.(corealg|domain|algorithms\.\w+\.\w+)
"""
ATTRIBUTES = r"""
    dofmaps? | cmaps? | index_map(_bs)? | size_local | size_global | num_ghosts | scatter_reverse
    | create_connectivity | create_entities | interprocess_facets | original_cell_index
    | ufl_cargo | ufl_coordinate_element | topological_dimension | intersect_measures
    | interpolation_points | interpolation_ident | dof_indices | petsc_vec
    | create_mesh | create_cell_partitioner | meshtags_from_entities | exterior_facet_indices
"""
CHANGING = re.compile(
    rf"^({MODULES})\b | (^|\.)({ATTRIBUTES})$ | \.connectivity$ | ^(mat_mumps|snes)_\w*$",
    re.VERBOSE,
)


def names_in(source):
    """Each import and attribute by its dotted name, and each string that getattr could take."""
    nodes = list(ast.walk(ast.parse(source)))
    imported = {}
    for node in nodes:
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imported |= {each.asname or each.name: start + each.name for each in node.names}
    yield from imported.values()
    for node in nodes:
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            is_imported = first in imported and all(map(str.isidentifier, rest.split(".")))
            yield f"{imported[first]}.{rest}" if is_imported else f".{node.attr}"
        elif isinstance(node, ast.Constant) and str(node.value).isidentifier():
            yield str(node.value)


def uses(pattern, paths):
    return {(p, name) for p in paths for name in names_in(SOURCES[p]) if pattern.search(name)}


def test_dolfinx_is_used_through_its_public_names():
    assert not uses(PRIVATE, SOURCES)


def test_only_the_backend_names_what_changes_between_releases():
    """The models are exempt, as they are scripts such as users write."""
    package = {path for path in SOURCES if path.startswith("pdeopt/")}
    backend = {path for path in package if path.startswith("pdeopt/backend/")}
    assert uses(CHANGING, backend)
    assert not uses(CHANGING, package - backend)


@pytest.mark.parametrize(
    ("pattern", "source"),
    [
        (PRIVATE, "mesh._cpp_object"),
        (PRIVATE, "from dolfinx.cpp.mesh import CellType"),
        (PRIVATE, "getattr(domain, '_ufl_cargo')"),
        (CHANGING, "from petsc4py import PETSc"),
        (CHANGING, "from dolfinx import fem, la"),
        (CHANGING, "import dolfinx as dx; dx.io.XDMFFile"),
        (CHANGING, "from dolfinx import fem; fem.petsc.assemble_matrix(a)"),
        (CHANGING, "from ufl.algorithms.check_arities import check_form_arity"),
        (CHANGING, "from dolfinx.mesh import create_mesh"),
        (CHANGING, "spaces[0].mesh.geometry.dofmaps[0]"),
        (CHANGING, "topology.connectivity(2, 0)"),
        (CHANGING, "options = {'mat_mumps_icntl_14': 50}"),
        (CHANGING, "options = {f'mat_mumps_icntl_{number}': 50}"),
    ],
)
def test_the_search_finds(pattern, source):
    assert any(map(pattern.search, names_in(source)))
