"""Meshes as users save them, and files that are not meshes."""

import codecs
import re
from contextlib import suppress
from importlib.resources import files

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st

from pdeopt.core.errors import ProblemError, on_root
from pdeopt.io import msh
from pdeopt.io.mesh import read_mesh

COMM = MPI.COMM_WORLD
FORMATS = [(4.1, 0), (4.1, 1), (2.2, 0), (2.2, 1)]


def save(path, *, dim=2, boxes=False, order=1, version=4.1, binary=0, groups=True, **options):
    """Mesh [0, 2] x [0, 1]^(dim - 1) as two halves, with groups that overlap."""

    def within(dim, low, high):
        box = low - 0.01, -1, -1, high + 0.01, 2, 2
        return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, dim)]

    def write():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            occ = gmsh.model.occ
            half = {
                1: lambda x: occ.addLine(occ.addPoint(x, 0, 0), occ.addPoint(x + 1, 0, 0)),
                2: lambda x: occ.addRectangle(x, 0, 0, 1, 1),
                3: lambda x: occ.addBox(x, 0, 0, 1, 1, 1),
            }[dim]
            occ.fragment([(dim, half(0))], [(dim, half(1))])
            occ.synchronize()
            if groups:
                gmsh.model.addPhysicalGroup(dim, within(dim, 0, 2), 1, "body")
                gmsh.model.addPhysicalGroup(dim, within(dim, 0, 1), 2, "pièce gauche")
                left, middle, right = (within(dim - 1, x, x) for x in range(3))
                gmsh.model.addPhysicalGroup(dim - 1, left, 3, "left")
                gmsh.model.addPhysicalGroup(dim - 1, left + right, 4, "ends")
                gmsh.model.addPhysicalGroup(dim - 1, middle, 5, "seam")
                gmsh.model.addPhysicalGroup(0, within(0, 2, 2), 6)
            settings = {"MeshSizeMin": 0.5, "MeshSizeMax": 0.5, "ElementOrder": order}
            for key, value in (
                settings | {"MshFileVersion": version, "Binary": binary} | options
            ).items():
                gmsh.option.setNumber(f"Mesh.{key}", value)
            if boxes:
                gmsh.model.mesh.setTransfiniteAutomatic()
            gmsh.model.mesh.generate(dim)
            gmsh.write(str(path))
        finally:
            gmsh.finalize()

    on_root(COMM, write)
    return path


def rewrite(path, change):
    on_root(COMM, lambda: path.write_bytes(change(path.read_bytes())))
    return path


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def assert_is_the_block(part, dim=2):
    """The groups hold just the entities that lie where they should, ghosts included."""
    assert part.mesh.topology.dim == part.mesh.geometry.dim == dim
    assert part.groups["left"] == (dim - 1, 3)
    for found, where, codim in [
        (part.cells("body"), lambda x: x[0] < 3, 0),
        (part.cells("pièce gauche"), lambda x: x[0] < 1.001, 0),
        (part.facets("left"), lambda x: x[0] < 0.001, 1),
        (part.facets("ends"), lambda x: abs(x[0] - 1) > 0.999, 1),
        (part.facets(5), lambda x: abs(x[0] - 1) < 0.001, 1),
        (part.entities(6, 0), lambda x: (x[0] > 1.999) & (abs(x[1:dim] - 0.5) > 0.499).all(0), dim),
    ]:
        expected = dolfinx.mesh.locate_entities(part.mesh, dim - codim, where)
        np.testing.assert_array_equal(found, np.sort(expected))


@pytest.mark.parallel
@pytest.mark.parametrize(("version", "binary"), FORMATS)
@pytest.mark.parametrize(
    ("dim", "boxes", "order"),
    [
        (d, b, p)
        for d in (1, 2, 3)
        for b in (False, True)
        for p in (1, 2, 3)
        if (d, b, p) != (3, True, 3)
    ],
)
def test_every_cell_in_every_format(shared_tmp_path, dim, boxes, order, version, binary):
    options = {"dim": dim, "boxes": boxes, "order": order, "version": version, "binary": binary}
    part = read_mesh(save(shared_tmp_path / "block.msh", **options))
    assert_is_the_block(part, dim)
    geometry = part.mesh.geometry
    assert geometry.cmaps[0].degree == order
    # The cells are straight, so a node out of order is away from where the vertices put it.
    reference = part.mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    linear = fem.coordinate_element(part.mesh.topology.cell_type, 1)
    for nodes in geometry.x[geometry.dofmaps[0]]:
        placed = linear.push_forward(reference, nodes[: linear.dim])
        np.testing.assert_allclose(nodes, placed, atol=1e-9)


@pytest.mark.parallel
def test_measures_of_overlapping_groups_share_a_form(shared_tmp_path):
    part = read_mesh(save(shared_tmp_path / "block.msh"))
    cells = 1 * part.dx("body") + 10 * part.dx("pièce gauche") + 100 * part.dx()
    assert integral(cells + 1000 * ufl.dx(part.mesh)) == pytest.approx(2212)
    facets = 1 * part.ds("left") + 10 * part.ds("ends") + 100 * part.ds()
    assert integral(facets + 1000 * part.dS("seam")) == pytest.approx(1621)


@pytest.mark.parallel
def test_interior_facets_are_integrated_once_across_ranks(shared_tmp_path):
    part = read_mesh(save(shared_tmp_path / "block.msh", boxes=True))
    n = np.sqrt(part.mesh.topology.index_map(2).size_global / 2)  # the grid is 2n by n
    assert integral(1 * part.dS()) == pytest.approx((2 * n - 1) * 1 + (n - 1) * 2)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: codecs.BOM_UTF8 + data,
        lambda data: data.decode().encode("utf-16"),
        lambda data: data.decode().encode("cp1252"),
        lambda data: data.replace("è".encode(), "e\u0300".encode()),
        lambda data: b"$Comments\ncosts $5\n$EndComments\n" + data.rstrip(),
    ],
    ids=["crlf", "bom", "utf-16", "cp1252", "decomposed", "comments"],
)
def test_text_as_editors_save_it(tmp_path, version, change):
    path = rewrite(save(tmp_path / "block.msh", version=version), change)
    assert_is_the_block(read_mesh(str(path.rename(tmp_path / "ma pièce.MSH"))))


@pytest.mark.parametrize("option", ["SaveParametric", "SaveAll", "FirstNodeTag"])
def test_gmsh_options(tmp_path, option):
    value = 1000 if option == "FirstNodeTag" else 1
    assert_is_the_block(read_mesh(save(tmp_path / "block.msh", **{option: value})))


@pytest.mark.parallel
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_no_groups(shared_tmp_path, version):
    part = read_mesh(save(shared_tmp_path / "block.msh", groups=False, version=version))
    assert part.groups == {}
    assert len(part.cell_tags.indices) == len(part.facet_tags.indices) == 0
    assert integral(1 * part.dx() + 10 * part.ds()) == pytest.approx(62)
    with pytest.raises(ProblemError, match="Its groups: none"):
        part.ds("left")


@pytest.mark.parallel
def test_a_branching_truss_stays_in_its_plane(shared_tmp_path):
    path = shared_tmp_path / "truss.msh"
    nodes = "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 -1 0 0\n$EndNodes\n"
    bars = "$Elements\n3\n1 1 0 1 2\n2 1 0 1 3\n3 1 0 1 4\n$EndElements\n"
    on_root(COMM, lambda: path.write_text(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{bars}"))
    mesh = read_mesh(path).mesh
    assert (mesh.topology.dim, mesh.geometry.dim) == (1, 2)
    assert mesh.topology.index_map(0).size_global == 4


def test_a_wrong_group_lists_the_right_ones(tmp_path):
    part = read_mesh(save(tmp_path / "block.msh"))
    with pytest.raises(ProblemError, match=r"no group 'lfet'.*'left' \(facets\).*'body' \(cells\)"):
        part.facets("lfet")
    with pytest.raises(ProblemError, match="no group 'left' of cells"):
        part.dx("left")
    with pytest.raises(ProblemError, match="use dS"):
        part.ds("seam")


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: b"", "empty"),
        (lambda data: b"solid part\nendsolid\n", "neither a Gmsh mesh nor XDMF"),
        (lambda data: data[: len(data) // 2], "cut short"),
        (lambda data: data[: data.index(b"$Elements")], r"no \$Elements"),
        (lambda data: data.replace(b"4.1 0 8", b"4 0 8"), "MSH 4.1 or 2.2"),
        (lambda data: re.sub(rb"(\$Nodes\n)\d+", rb"\g<1>999999999999", data), "claims"),
        (lambda data: re.sub(rb"(\$Nodes\n\d+) \d+", rb"\1 999999999999", data), "claims"),
        (lambda data: data.replace(b"\n2 1 0\n", b"\nnan 1 0\n"), "not finite"),
    ],
)
def test_damaged_files_are_refused_on_every_rank(shared_tmp_path, change, cause):
    with pytest.raises(ProblemError, match=rf"block\.msh: .*{cause}"):
        read_mesh(rewrite(save(shared_tmp_path / "block.msh"), change))


@pytest.mark.parallel
def test_missing_file(shared_tmp_path):
    with pytest.raises(ProblemError, match=r"absent\.msh: No such file"):
        read_mesh(shared_tmp_path / "absent.msh")


def test_unusable_cells_are_named(tmp_path):
    with pytest.raises(ProblemError, match="SecondOrderIncomplete"):
        read_mesh(save(tmp_path / "a.msh", boxes=True, order=2, SecondOrderIncomplete=1))
    with pytest.raises(ProblemError, match=r"mixes .*quadrilateral.*triangle"):
        read_mesh(save(tmp_path / "b.msh", RecombineAll=1, RecombinationAlgorithm=0))


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_any_damage_gives_an_error_or_a_consistent_mesh(tmp_path, version, binary):
    data = save(tmp_path / "block.msh", version=version, binary=binary).read_bytes()

    @given(st.integers(0, len(data)), st.integers(0, 9), st.binary(max_size=4))
    def check(start, length, noise):
        with suppress(ProblemError):
            file = msh.parse(data[:start] + noise + data[start + length :])
            assert np.isfinite(file.x[file.cells]).all()

    check()


def test_no_script_runs_and_the_users_session_is_untouched(tmp_path):
    script = f'Printf("ran") > "{tmp_path / "ran"}";\n'
    path = save(tmp_path / "block.msh")
    (tmp_path / "block.msh.opt").write_text(script)
    (tmp_path / "script.msh").write_text(script)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        before = gmsh.model.list()
        assert_is_the_block(read_mesh(path))
        with pytest.raises(ProblemError, match="neither"):
            read_mesh(tmp_path / "script.msh")
        assert (gmsh.model.list(), gmsh.model.getCurrent()) == (before, "mine")
    finally:
        gmsh.finalize()
    assert not (tmp_path / "ran").exists()


def save_xdmf(path, **options):
    part = read_mesh(save(path.with_suffix(".msh"), **options))
    mesh, dim = part.mesh, part.mesh.topology.dim
    ends = part.facets("ends")
    sides = np.where(np.isin(ends, part.facets("left")), 7, 8).astype(np.int32)
    with dolfinx.io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(mesh)
        for name, tags in {
            "steel": dolfinx.mesh.meshtags(mesh, dim, part.cells("pièce gauche"), 2),
            "sides": dolfinx.mesh.meshtags(mesh, dim - 1, ends, sides),
        }.items():
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)
    return path


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"order": 2, "boxes": True}, {"dim": 3}], ids=str)
def test_xdmf_with_its_tags(shared_tmp_path, options):
    part = read_mesh(save_xdmf(shared_tmp_path / "ma pièce.XDMF", **options))
    assert part.groups == {"steel": (options.get("dim", 2), 2)}
    x = ufl.SpatialCoordinate(part.mesh)
    assert integral(x[0] * part.dx("steel") + x[0] * part.ds(8)) == pytest.approx(2.5)


@pytest.mark.parallel
def test_flat_xdmf_with_cell_data_in_its_own_grid(shared_tmp_path):
    path = shared_tmp_path / "square.xdmf"
    text = """<Xdmf Version="3.0"><Domain><Grid Name="Grid">
    <Geometry GeometryType="XYZ"><DataItem DataType="Float" Dimensions="4 3" Format="XML">
    0 0 0 1 0 0 0 1 0 1 1 0</DataItem></Geometry>
    <Topology TopologyType="Triangle" NumberOfElements="2" NodesPerElement="3">
    <DataItem DataType="Int" Dimensions="2 3" Format="XML">0 1 2 1 2 3</DataItem></Topology>
    <Attribute Name="region" AttributeType="Scalar" Center="Cell">
    <DataItem DataType="Int" Dimensions="2" Format="XML">4 5</DataItem></Attribute>
    </Grid></Domain></Xdmf>"""
    on_root(COMM, lambda: path.write_text(text))
    part = read_mesh(path)
    assert part.mesh.geometry.dim == 2
    assert integral(1 * part.dx() + 10 * part.dx(5)) == pytest.approx(6)


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", [".xdmf", ".h5"])
def test_truncated_xdmf(shared_tmp_path, suffix):
    path = save_xdmf(shared_tmp_path / "block.xdmf")
    rewrite(path.with_suffix(suffix), lambda data: data[: len(data) // 2])
    with pytest.raises(ProblemError, match="damaged"):
        read_mesh(path)
    on_root(COMM, path.with_suffix(suffix).unlink)
    with pytest.raises(ProblemError, match=r"missing|No such file"):
        read_mesh(path)


@pytest.mark.parallel
def test_the_bracket_has_the_size_its_model_assumes():
    part = read_mesh(files("pdeopt.meshes") / "bracket.msh")
    assert part.mesh.topology.index_map(2).size_global >= 5000
    assert integral(1 * part.ds("load")) == pytest.approx(0.02)
    assert integral(1 * part.ds("clamp")) == pytest.approx(0.08)
