"""Files that other programs write, and meshes that are valid but hardly what was meant."""

import re
import shlex
import struct
import subprocess
import sys
from pathlib import Path

import gmsh
import numpy as np
import pytest
import ufl
from mesh_files import COMM, assert_is_the_block, by_hand, integral, rewrite, save

from pdeopt.core.errors import ProblemError, on_root
from pdeopt.io.mesh.read import read_mesh


def written(path, text):
    on_root(COMM, lambda: path.write_text(text))
    return path


@pytest.mark.parallel
def test_a_number_gives_the_whole_group_whatever_it_overlaps(shared_tmp_path):
    part = read_mesh(save(shared_tmp_path / "block.msh"))
    plain = ufl.Measure("ds", part.mesh, subdomain_data=part.facet_tags)
    cells = 1 * part.dx()(1) + 10 * part.dx()(degree=1)("pièce gauche")
    assert integral(cells + 100 * part.ds()(3) + 1000 * plain(4)) == pytest.approx(2112)
    np.testing.assert_array_equal(part.facet_tags.find(4), part.facets("ends"))
    overlap = max(COMM.allgather(part.cell_tags.values.max(initial=0)))
    assert integral(1 * part.dx()(overlap)) == pytest.approx(1)


@pytest.mark.parallel
def test_a_measure_never_covers_nothing_and_warns_if_it_covers_a_part(shared_tmp_path):
    nodes = ["0 0 0", "3 0 0", "3 4 0", "0 4 0"]
    elements = ["2 1 1 2 3", "2 1 1 3 4", "1 5 1 2", "1 6 1 3", "1 7 1 2", "1 7 1 3"]
    part = read_mesh(by_hand(shared_tmp_path / "a.msh", nodes, elements))
    for measure, cause in [
        (lambda: part.dS(5), "use ds, not dS"),
        (lambda: part.dS()(5), "use ds, not dS"),
        (lambda: part.ds()(degree=2)((5, 6)), "use dS, not ds"),
        (lambda: part.dx()(5), "no group 5 of cells"),
    ]:
        with pytest.raises(ProblemError, match=cause):
            measure()
    with pytest.warns(UserWarning, match="1 facets on the boundary and 1 inside") as caught:
        both = 1 * part.ds(7) + 10 * part.dS(7)
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert integral(both) == pytest.approx(53)


@pytest.mark.parametrize(
    ("version", "pattern", "replacement"),
    [
        (2.2, rb"2\.2 0 8", b"2.20 0 4"),
        (4.1, rb"4\.1 0 8", b" 4.100\t0 4"),
        (4.1, rb'"(\w+)"', rb'"  \1     "'),
        (2.2, rb'"(.+)"', rb"\1"),
        (4.1, rb'(?=2 1 "body")', b"$EndPhysicalNames\n$PhysicalNames\n2\n"),
    ],
    ids=["version 2", "version 4", "padded names", "bare names", "two sections of names"],
)
def test_msh_as_other_programs_write_it(tmp_path, version, pattern, replacement):
    path = save(tmp_path / "block.msh", version=version)
    assert re.search(pattern, path.read_bytes())
    assert_is_the_block(read_mesh(rewrite(path, lambda data: re.sub(pattern, replacement, data))))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("size_t", "IQ")
def test_binary_msh_from_any_machine(tmp_path, order, size_t):
    def section(name, layout, *numbers, text=""):
        data = struct.pack(order + layout.replace("S", size_t), *numbers)
        return f"${name}\n{text}".encode() + data + f"\n$End{name}\n".encode()

    x = 0, 0, 0, 3, 0, 0, 0, 2, 0
    (path := tmp_path / "a.msh").write_bytes(
        section("MeshFormat", "i", 1, text=f"4.1 1 {struct.calcsize(size_t)}\n")
        + section("Entities", "4Si6dSiS", 0, 0, 1, 0, 1, 0, 0, 0, 3, 2, 0, 1, 9, 0)
        + section("Nodes", "4S3iS3S9d", 1, 3, 1, 3, 2, 1, 0, 3, 1, 2, 3, *x)
        + section("Elements", "4S3iS4S", 1, 1, 1, 1, 2, 1, 2, 1, 1, 1, 2, 3)
    )
    assert integral(1 * read_mesh(path).dx(9)) == pytest.approx(3)


def item(values, declared=""):
    shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
    return f'<DataItem Dimensions="{shape}" {declared}>{text}</DataItem>'


def data(name, values, declared=""):
    return f'<Attribute Name="{name}" Center="Cell">{item(values, declared)}</Attribute>'


def xdmf(*grids, shared=""):
    body = "".join(f'<Grid Name="g{n}">{grid}</Grid>' for n, grid in enumerate(grids))
    return f"<Xdmf><Domain>{shared}{body}</Domain></Xdmf>"


# Triangles of areas 1 and 3, and three of their sides, of which the first has length 2.
POINTS = [[0, 0], [2, 0], [0, 1], [0, -3]]
NODES = f'<Geometry GeometryType="XY">{item(POINTS)}</Geometry>'
CELLS = f'<Topology TopologyType="Triangle">{item([[0, 1, 2], [0, 1, 3]])}</Topology>'
SIDES = f'<Topology TopologyType="PolyLine">{item([[0, 1], [0, 2], [0, 3]])}</Topology>'
INTEGER, FLOAT = 'NumberType="Int"', 'NumberType="Float"'


@pytest.mark.parallel
@pytest.mark.parametrize("layout", ["referred", "repeated", "facets first", "two files"])
def test_tags_of_no_declared_type(shared_tmp_path, layout):
    cells = CELLS + data("f", [[4], [5]])
    sides = SIDES + data("f", np.array([2**64 - 1, 4, 8], np.uint64))
    reference = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'
    grids = {
        "referred": (NODES + cells, reference + sides),
        "repeated": (NODES + cells, NODES.replace("-3", "-3.0") + sides),
        "facets first": (NODES + sides, reference + cells),
        "two files": (NODES + cells,),
    }[layout]
    second = written(shared_tmp_path / "b.xdmf", xdmf(NODES + sides))
    path = written(shared_tmp_path / "a.xdmf", xdmf(*grids))
    part = read_mesh(path, facets=second if len(grids) == 1 else None)
    form = 1 * part.dx(4) + 10 * part.dx(5) + 100 * part.ds(4) + 1000 * part.ds(8)
    assert integral(form) == pytest.approx(3131)


@pytest.mark.parametrize("declared", [INTEGER, FLOAT])
def test_fields_beside_the_tags_are_no_tags(tmp_path, declared):
    fields = {"density": [4.0, 4.0], "stress": [4.0, 5.5], "modulus": [2e11, 7e10]}
    grid = NODES + CELLS + "".join(data(name, values, FLOAT) for name, values in fields.items())
    grid += data("material", [4.0, 5.0], declared)
    part = read_mesh(written(tmp_path / "a.xdmf", xdmf(grid)))
    assert sorted(part.cell_tags.values) == [4, 5]


@pytest.mark.parametrize(
    ("grids", "cause", "tags"),
    [
        ([data("a", [1, 2], INTEGER) + data("b", [3, 4])], "'b' is not read as tags", [1, 2]),
        ([data("a", [1, 2]) + data("b", [2, 3])], "'[ab]' is not read as tags", []),
        ([data("a", [1, 2], 'Format="Binary"')], "'a' is left out.*Binary", []),
        (["", NODES.replace("-3", "-4") + CELLS + data("a", [1, 2])], "'g1' has other nodes", []),
    ],
)
def test_what_may_be_tags_is_not_dropped_in_silence(tmp_path, grids, cause, tags):
    path = written(tmp_path / "a.xdmf", xdmf(NODES + CELLS + grids[0], *grids[1:]))
    with pytest.warns(UserWarning, match=cause):
        assert sorted(read_mesh(path).cell_tags.values) == tags


def test_references_are_followed_to_their_end(tmp_path):
    def read(target):
        shared = item(POINTS, 'Name="x"')
        shared += f'<DataItem Name="y" Reference="XML">/Xdmf/Domain/{target}</DataItem>'
        nodes = """<Geometry Type="XY"><DataItem Reference="//DataItem[@Name='y']"/></Geometry>"""
        return read_mesh(written(tmp_path / "a.xdmf", xdmf(nodes + CELLS, shared=shared)))

    assert integral(1 * read("DataItem[1]").dx()) == pytest.approx(4)
    for nowhere in ('DataItem[@Name="y"]', 'DataItem[@Name="z"]', "DataItem[", "Grid"):
        with pytest.raises(ProblemError, match=r"refers to .* cannot be found"):
            read(nowhere)


def bodies(path, dim, add, *, joined, order=1):
    """Mesh the shapes that `add` makes, with cells of another size in the first."""

    def write():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            shapes = [(dim, tag) for tag in add(gmsh.model.occ)]
            if joined:
                gmsh.model.occ.fragment(shapes[:1], shapes[1:])
            gmsh.model.occ.synchronize()
            gmsh.model.mesh.setSize(gmsh.model.getEntities(0), 0.5)
            first = gmsh.model.getEntities(dim)[:1]
            gmsh.model.mesh.setSize(gmsh.model.getBoundary(first, recursive=True), 0.35)
            gmsh.model.mesh.generate(dim)
            gmsh.model.mesh.setOrder(order)
            gmsh.write(str(path))
        finally:
            gmsh.finalize()

    on_root(COMM, write)
    return path


def line(occ, start, end):
    return occ.addLine(occ.addPoint(*start), occ.addPoint(*end))


def plate(occ, x, turned=0.0):
    tag = occ.addRectangle(x, 0, 0, 1, 1)
    occ.rotate([(2, tag)], x, 0, 0, 0, 1, 0, turned)
    return tag


def ring(occ):
    hole = [(2, occ.addDisk(0, 0, 0, 1, 1))]
    return occ.cut([(2, occ.addDisk(0, 0, 0, 2, 2))], hole)[0][0][1]


BODIES = {
    "bars": (1, lambda occ: [line(occ, (x, 0, 0), (x + 1, 0, 0)) for x in (0, 1)]),
    "truss": (1, lambda occ: [line(occ, (0, 0, 0), end) for end in [(1, 0, 0), (0, 1, 0)]]),
    "plates": (2, lambda occ: [plate(occ, 0), plate(occ, 1)]),
    "overlap": (2, lambda occ: [plate(occ, 0), plate(occ, 0.7)]),
    "inclusion": (2, lambda occ: [occ.addDisk(0.4, 0.4, 0, 0.1, 0.1), plate(occ, 0)]),
    "shaft in a hub": (2, lambda occ: [ring(occ), occ.addDisk(0, 0, 0, 1, 1)]),
    "folded shell": (2, lambda occ: [plate(occ, 0), plate(occ, 1, turned=1.0)]),
    "stud": (3, lambda occ: [occ.addBox(0.2, 0.3, 1, 0.4, 0.4, 1), occ.addBox(0, 0, 0, 1, 1, 1)]),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", BODIES)
def test_bodies_that_touch_but_are_not_joined(shared_tmp_path, name):
    path = shared_tmp_path / "a.msh"
    with pytest.warns(UserWarning, match="two bodies touch or overlap near"):
        read_mesh(bodies(path, *BODIES[name], joined=False))
    read_mesh(bodies(path, *BODIES[name], joined=True, order=2))  # A warning would be an error.


def test_a_hanging_node_is_a_seam_and_a_narrow_gap_is_none(tmp_path):
    def read(x):
        nodes = ["0 0 0", "1 0 0", "1 2 0", "0 2 0"]
        nodes += [f"{right} {y} 0" for right in (x, 2) for y in range(3)]
        quadrilaterals = ["3 1 1 2 3 4", "3 1 5 8 9 6", "3 1 6 9 10 7"]
        return read_mesh(by_hand(tmp_path / "a.msh", nodes, quadrilaterals))

    assert integral(1 * read(1.01).dx()) == pytest.approx(3.98)
    with pytest.warns(UserWarning, match=r"touch or overlap near \(1, "):
        read(1 + 1e-7)


@pytest.mark.parallel
def test_rounding_in_z_leaves_a_mesh_plane(shared_tmp_path):
    noisy = save(shared_tmp_path / "a.msh", move=lambda x: [*x[:2], 3 + 2e-7 * np.sin(99 * x[0])])
    assert_is_the_block(read_mesh(noisy))


@pytest.mark.parallel
@pytest.mark.parametrize(
    "move",
    [
        lambda x: [x[0], 5, x[1]],
        lambda x: [-2, x[0], x[1]],
        lambda x: [0.8 * x[0], x[1], 0.6 * x[0]],
        lambda x: [x[0], x[1], 1000 + 1e-4 * np.sin(99 * x[0])],
    ],
    ids=["xz", "yz", "tilted", "rough"],
)
def test_a_mesh_that_is_flat_in_another_plane(shared_tmp_path, move):
    path = save(shared_tmp_path / "a.msh", move=move)
    with pytest.warns(UserWarning, match="gdim=2 to lay it in the xy plane, or gdim=3"):
        assert read_mesh(path).mesh.geometry.dim == 3
    assert read_mesh(path, gdim=3).mesh.geometry.dim == 3
    assert_is_the_block(read_mesh(path, gdim=2))


@pytest.mark.parallel
def test_gdim_neither_flattens_a_shell_nor_takes_any_value(shared_tmp_path):
    path = save(shared_tmp_path / "a.msh", move=lambda x: [x[0], x[1], 0.01 * x[0] ** 2])
    assert read_mesh(path).mesh.geometry.dim == 3
    with pytest.raises(ProblemError, match="extends in 3 dimensions"):
        read_mesh(path, gdim=2)
    with pytest.raises(ProblemError, match="must be 1, 2, 3 or None"):
        read_mesh(path, gdim="2")
    assert read_mesh(save(path), gdim=3).mesh.geometry.dim == 3


def test_the_advised_command_meshes_a_geometry_and_overwrites_nothing(tmp_path):
    script = 'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 3, 1};\n'
    script += 'Physical Surface("body") = {1};\nPhysical Curve("tip") = {2};\n'
    path, taken = written(tmp_path / "my beam.geo", script), written(tmp_path / "my beam.msh", "x")
    with pytest.raises(ProblemError, match="gmsh ") as refusal:
        read_mesh(path)
    program, *arguments = shlex.split(str(refusal.value).rpartition(": ")[2])
    script = Path(sys.executable).with_name(program)
    subprocess.run([sys.executable, script, *arguments], capture_output=True, check=True)
    part = read_mesh(arguments[-1])
    assert integral(1 * part.dx("body") + 10 * part.ds("tip")) == pytest.approx(13)
    assert taken.read_text() == "x"


@pytest.mark.parametrize("suffix", [".unv", ".vtk"])
def test_no_command_is_advised_that_would_drop_the_groups(tmp_path, suffix):
    with pytest.raises(ProblemError, match="from the program that made it") as refusal:
        read_mesh(save(tmp_path / f"block{suffix}"))
    assert not re.search("gmsh |meshio", str(refusal.value))
