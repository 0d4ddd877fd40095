"""Meshes as users save them, and files that are not meshes."""

import codecs
import re
from importlib.resources import files

import dolfinx
import gmsh
import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_files import (
    COMM,
    FORMATS,
    assert_is_the_block,
    bend,
    by_hand,
    convert,
    integral,
    rewrite,
    save,
    save_xdmf,
)

from pdeopt.core.errors import ProblemError, on_root
from pdeopt.io.mesh import data as mesh_data
from pdeopt.io.mesh import msh
from pdeopt.io.mesh.read import read_mesh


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
    assert_is_straight(part.mesh, order)


def assert_is_straight(mesh, order, move=lambda x: x):
    """In a straight cell, a node out of order is away from where the vertices put it."""
    geometry = mesh.geometry
    assert geometry.cmaps[0].degree == order
    reference = mesh.ufl_domain().ufl_coordinate_element().basix_element.points
    linear = fem.coordinate_element(mesh.topology.cell_type, 1)
    for nodes in np.ascontiguousarray(move(geometry.x.T).T)[geometry.dofmaps[0]]:
        placed = linear.push_forward(reference, nodes[: linear.dim])
        np.testing.assert_allclose(nodes, placed, atol=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("as_xdmf", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_serendipity_cells_keep_their_curves(shared_tmp_path, dim, as_xdmf):
    options = {"dim": dim, "boxes": True, "order": 2, "move": bend}
    complete = read_mesh(save(shared_tmp_path / "complete.msh", **options)).mesh
    path = save(shared_tmp_path / "block.msh", SecondOrderIncomplete=1, **options)
    mesh = read_mesh(convert(path, path.with_suffix(".xdmf")) if as_xdmf else path).mesh
    assert_is_straight(mesh, 2, lambda x: bend(x, -0.1))
    assert mesh.geometry.index_map().size_global == complete.geometry.index_map().size_global


@pytest.mark.parallel
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("dim", "boxes"), [(2, False), (2, True), (3, False), (3, True)])
def test_every_cell_as_meshio_saves_it(shared_tmp_path, dim, boxes, order):
    source = save(shared_tmp_path / "block.msh", dim=dim, boxes=boxes, order=order)
    part = read_mesh(convert(source, shared_tmp_path / "block.xdmf"))
    assert_is_the_block(part, dim, named=False)
    assert_is_straight(part.mesh, order)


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
        lambda data: data.replace(b"\n", b"\r"),
        lambda data: codecs.BOM_UTF8 + data,
        lambda data: data.decode().encode("utf-16"),
        lambda data: data.decode().encode("cp1252"),
        lambda data: data.replace("è".encode(), "e\u0300".encode()),
        lambda data: b"$Comments\ncosts $5\n$EndComments\n" + data.rstrip(),
    ],
    ids=["crlf", "cr", "bom", "utf-16", "cp1252", "decomposed", "comments"],
)
def test_text_as_editors_save_it(tmp_path, version, change):
    path = rewrite(save(tmp_path / "block.msh", version=version), change)
    assert_is_the_block(read_mesh(str(path.rename(tmp_path / "ma pièce.MSH"))))


@pytest.mark.parametrize(("version", "binary"), FORMATS)
@pytest.mark.parametrize("options", [{"SaveParametric": 1}, {"FirstNodeTag": 10**9}], ids=str)
def test_gmsh_options(tmp_path, options, version, binary):
    path = save(tmp_path / "block.msh", dim=3, version=version, binary=binary, **options)
    assert_is_the_block(read_mesh(path), 3)


def test_save_all_keeps_the_groups_in_version_4_only(tmp_path):
    assert_is_the_block(read_mesh(save(tmp_path / "block.msh", SaveAll=1)))
    part = read_mesh(save(tmp_path / "block.msh", SaveAll=1, version=2.2))
    with pytest.raises(ProblemError, match="SaveAll"):
        part.facets("left")


def test_node_numbers_in_any_order_and_with_gaps(tmp_path):
    path = tmp_path / "a.msh"
    nodes = "$Nodes\n4\n5000000000 0 0 0\n7 3 0 0\n50 8 8 8\n12 0 1 0\n$EndNodes\n"
    elements = "$Elements\n2\n1 2 0 7 12 5000000000\n9 1 1 3 12 7\n$EndElements\n"
    path.write_text(f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{nodes}{elements}")
    part = read_mesh(path)
    middle = dolfinx.mesh.compute_midpoints(part.mesh, 1, part.facets(3))
    np.testing.assert_allclose(middle, [[1.5, 0.5, 0]])


@pytest.mark.parallel
def test_fewer_cells_than_ranks_and_the_largest_tag(shared_tmp_path):
    elements = ["2 1 1 2 3", "2 2147483647 3 2 1", "1 4 1 2"]
    part = read_mesh(by_hand(shared_tmp_path / "a.msh", ["0 0 5", "2 0 5", "0 1 5"], elements))
    assert part.mesh.geometry.dim == 2
    assert integral(1 * part.dx(2147483647) + 10 * part.ds(4)) == pytest.approx(21)


@pytest.mark.parallel
def test_elements_off_the_cells_are_left_out_with_a_warning(shared_tmp_path):
    nodes = ["0 0 0", "1 0 0", "1 1 0", "0 1 0", "5 5 0"]
    elements = ["3 1 1 2 3 4", "1 7 1 3", "1 7 2 4", "1 7 1 5", "1 7 1 2"]
    with pytest.warns(UserWarning, match="3 of the elements of the group 'load'"):
        part = read_mesh(by_hand(shared_tmp_path / "a.msh", nodes, elements, ['1 7 "load"']))
    middles = dolfinx.mesh.compute_midpoints(part.mesh, 1, part.facets("load"))
    np.testing.assert_allclose(np.concatenate(COMM.allgather(middles)), [[0.5, 0, 0]])


def test_two_groups_of_one_name_are_not_guessed_between(tmp_path):
    elements, names = ["2 1 1 2 3", "1 4 1 2", "1 5 2 3"], ['1 4 "wall"', '1 5 "wall"']
    part = read_mesh(by_hand(tmp_path / "a.msh", ["0 0 0", "2 0 0", "0 1 0"], elements, names))
    with pytest.raises(ProblemError, match="4 and 5 are each named 'wall'"):
        part.facets("wall")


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
    nodes, bars = ["0 0 0", "1 0 0", "0 1 0", "-1 0 0"], ["1 0 1 2", "1 0 1 3", "1 0 1 4"]
    mesh = read_mesh(by_hand(shared_tmp_path / "truss.msh", nodes, bars)).mesh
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
        (lambda data: data + data.replace(b"\n2 1 0\n", b"\n3 1 0\n"), r"two \$Nodes"),
        (lambda data: data.replace(b"$Entities", b"Entities"), "closes no section"),
        (lambda data: data.replace(b"\n6\n2 1 0\n", b"\n5\n2 1 0\n"), "two nodes numbered 5"),
    ],
)
def test_damaged_files_are_refused_on_every_rank(shared_tmp_path, change, cause):
    with pytest.raises(ProblemError, match=rf"block\.msh: .*{cause}"):
        read_mesh(rewrite(save(shared_tmp_path / "block.msh"), change))


@pytest.mark.parallel
def test_missing_file(shared_tmp_path):
    with pytest.raises(ProblemError, match=r"absent\.msh: No such file"):
        read_mesh(shared_tmp_path / "absent.msh")


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("elements", "cause"),
    [
        (["2 1 1 2 3", "3 1 1 2 4 3"], "mixes .*quadrilateral.*triangle"),
        (["6 1 1 2 3 4 5 6"], "prisms"),
        (["15 1 1"], "no cells"),
        (["2 1 1 2 30"], "node 30, which is missing"),
        (["2 1 1 2 3", "1 2 1 0"], "node 0, which is missing"),
        (["3 1 1 2 3 3"], r"near \(0.25, 0.5\) uses a node twice"),
        (["2 1 1 2 3", "2 1 1 2 4", "2 1 1 2 5"], r"three cells share the facet near \(0.5, 0\)"),
        (["8 1 1 6 2", "8 1 2 4 5"], "do not share the nodes"),
        (["8 1 1 6 2", "8 1 6 4 2"], "do not share the nodes"),
        (["9 1 1 2 3 5 6 7", "9 1 2 4 3 8 9 10"], "do not share the nodes"),
        (["2 2147483648 1 2 3"], "32 bits"),
    ],
)
def test_unusable_cells_are_named(shared_tmp_path, elements, cause):
    nodes = ["0 0 0", "1 0 0", "0 1 0", "1 1 0", "1 2 0", *(f"{x} 0 0" for x in range(2, 7))]
    with pytest.raises(ProblemError, match=cause):
        read_mesh(by_hand(shared_tmp_path / "a.msh", nodes, elements))


@pytest.mark.parallel
def test_a_mesh_too_large_for_rank_0(shared_tmp_path, monkeypatch):
    path = save(shared_tmp_path / "block.msh")
    monkeypatch.setattr(mesh_data, "INDEX_LIMIT", 50)
    with pytest.raises(ProblemError, match="too many for the 32-bit indices"):
        read_mesh(path)
    monkeypatch.setattr(msh, "parse", lambda data: np.empty(2**60, np.uint8))
    with pytest.raises(ProblemError, match="memory of rank 0"):
        read_mesh(path)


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


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"order": 2, "boxes": True}, {"dim": 3}], ids=str)
def test_xdmf_with_its_tags(shared_tmp_path, options):
    part = read_mesh(save_xdmf(shared_tmp_path / "ma pièce.XDMF", **options))
    assert part.groups == {"pièce gauche": (options.get("dim", 2), 2)}
    x = ufl.SpatialCoordinate(part.mesh)
    assert integral(x[0] * part.dx("pièce gauche") + x[0] * part.ds(4)) == pytest.approx(2.5)


@pytest.mark.parallel
def test_flat_xdmf_with_cell_data_in_its_own_grid(shared_tmp_path):
    path = shared_tmp_path / "square.xdmf"
    text = """<Xdmf Version="3.0"><Domain><Grid Name="Grid">
    <Geometry GeometryType="XYZ"><DataItem DataType="Float" Dimensions="4 3" Format="XML">
    0 0 0 1 0 0 0 1 0 1 1 0</DataItem></Geometry>
    <Topology TopologyType="Triangle" NumberOfElements="2" NodesPerElement="3">
    <DataItem DataType="Int" Dimensions="2 3" Format="XML">0 1 2 1 2 3</DataItem></Topology>
    <Attribute Name="region" AttributeType="Scalar" Center="Cell">
    <DataItem DataType="Int" Dimensions="2" Format="XML">-1 5</DataItem></Attribute>
    </Grid></Domain></Xdmf>"""
    on_root(COMM, lambda: path.write_text(text))
    part = read_mesh(path)
    assert part.mesh.geometry.dim == 2
    assert integral(1 * part.dx() + 10 * part.dx(5) + 100 * part.dx(-1)) == pytest.approx(56)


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
@pytest.mark.parametrize("inline", [False, True])
@pytest.mark.parametrize(
    ("pattern", "replacement", "cause"),
    [
        (rb'Dimensions="\d+', b'Dimensions="999999999999', "claims 2,999,999,999,997 numbers"),
        (rb'Elements="\d+', b'Elements="999999999999', "claims 999,999,999,999 elements"),
        (rb'Dimensions="[^"]*"', b"", "no valid Dimensions"),
        (rb"Triangle", b"Quadrilateral", "claims rows of 4"),
        (rb"Triangle", b"Wedge", "type 'Wedge'"),
        (rb"gmsh:geometrical", b"steel", "two sets of tags, 'gmsh:physical' and 'steel'"),
        (rb'Format="\w+"', b'Format="Binary"', "format 'Binary'"),
    ],
)
def test_xdmf_that_is_not_what_it_claims(shared_tmp_path, inline, pattern, replacement, cause):
    source = save(shared_tmp_path / "block.msh")
    path = convert(source, shared_tmp_path / "block.xdmf", dim=2, inline=inline)
    with pytest.raises(ProblemError, match=cause):
        read_mesh(rewrite(path, lambda data: re.sub(pattern, replacement, data)))


@pytest.mark.parametrize("chunks", [None, True])
def test_hdf5_data_that_was_never_written(tmp_path, chunks):
    path = convert(save(tmp_path / "block.msh"), tmp_path / "block.xdmf")
    with h5py.File(tmp_path / "block.h5", "w") as data:
        data.create_dataset("data0", (10**12, 3), float, chunks=chunks)
    rewrite(path, lambda data: re.sub(rb'Dimensions="\d+', b'Dimensions="%d' % 10**12, data))
    with pytest.raises(ProblemError, match="does not hold all that it claims"):
        read_mesh(path)
    with pytest.raises(ProblemError, match=r"Give the \.xdmf file"):
        read_mesh(tmp_path / "block.h5")


@pytest.mark.parametrize(
    ("written", "present"),
    [("old.h5", "old.h5"), ("old.h5", "NEW.H5"), (r"C:\runs\pièce.h5", "pie\u0300ce.h5")],
)
def test_hdf5_data_is_found_after_a_move(tmp_path, written, present):
    path = convert(save(tmp_path / "block.msh"), tmp_path / "a.xdmf").rename(tmp_path / "new.xdmf")
    (tmp_path / "a.h5").rename(tmp_path / present)
    rewrite(path, lambda data: data.replace(b"a.h5", written.encode()))
    assert_is_the_block(read_mesh(path), named=False)


@pytest.mark.parallel
def test_facets_in_a_second_file_must_match(shared_tmp_path):
    source = save(shared_tmp_path / "block.msh")
    cells, facets = (convert(source, shared_tmp_path / f"{d}.xdmf", dim=d) for d in (2, 1))
    with pytest.raises(ProblemError, match="cells first"):
        read_mesh(facets, facets=cells)
    convert(save(source, move=bend), facets, dim=1)
    with pytest.raises(ProblemError, match=r"1\.xdmf, the nodes are not those of the mesh"):
        read_mesh(cells, facets=facets)


@pytest.mark.parallel
def test_the_bracket_has_the_size_its_model_assumes():
    part = read_mesh(files("pdeopt.meshes") / "bracket.msh")
    assert part.mesh.topology.index_map(2).size_global >= 5000
    assert integral(1 * part.ds("load")) == pytest.approx(0.02)
    assert integral(1 * part.ds("clamp")) == pytest.approx(0.08)
