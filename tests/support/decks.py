"""Small meshes in the style of the programs that write each format."""

# Two cubes in a row. The second instance is shifted and then turned, and does not touch the first.
ABAQUS = """\
*Heading
** Job name: Job-1 Model name: Model-1
*Preprint, echo=NO, model=NO, history=NO, contact=NO
*Part, name=Bar
*Node
      1,           0.,           0.,           0.
      2,           1.,           0.,           0.
      3,           1.,           1.,           0.
      4,           0.,           1.,           0.
      5,           0.,           0.,           1.
      6,           1.,           0.,           1.
      7,           1.,           1.,           1.
      8,           0.,           1.,           1.
     21,           2.,           0.,           0.
     22,           2.,           1.,           0.
     23,           2.,           0.,           1.
     24,        0.2D1,           1.,           1.
*Element, type=C3D8R
1, 1,  2,  3, 4, 5,  6,  7, 8
2, 2, 21, 22, 3,
   6, 23, 24, 7
*Elset, elset=Steel, generate
 1,  2,  1
** Section: Section-1
*Solid Section, elset=Steel, material=Steel
,
*End Part
*Assembly, name=Assembly
*Instance, name=Bar-1, part=Bar
*End Instance
*Instance, name=Bar-2, part=Bar
          5.,           0.,           0.
          5.,           0.,           0.,           5.,           0.,           1.,          90.
*End Instance
*Nset, nset=Clamp, instance=Bar-1
 1, 4, 5, 8
*Elset, elset=Clamp, instance=Bar-1
 1,
*Nset, nset=Hinge
 BAR-2.1, bar-2.5
*Elset, elset=_Load_S4, internal, instance=Bar-2
 2,
*Surface, type=ELEMENT,
 name="Load, outer"
_LOAD_S4, S4
*Surface, name=Skin
Bar-1.Steel,
*End Assembly
*Step, name=Step-1
*Boundary
Clamp, ENCASTRE
*Node Output
U,
*End Step
"""

# The same two cubes, with their far end in a cylindrical system about the x axis.
NASTRAN = """\
SOL 101
CEND
SPC = 1
BEGIN BULK
$HMNAME PROP                   7"steel" 5
PSOLID  7       1
CORD2C  3               0.      0.      0.      1.      0.      0.      +C3
+C3     0.      1.      0.
GRID    1               0.      0.      0.
GRID    2               .1+1    0.      0.
GRID    3               10.-1   1.      0.
GRID,4,,0.,1.,0.
GRID\t5\t\t0.\t0.\t1.
GRID*   6                               1.0D+00         0.              *G6
*G6     1.
GRID           7        1.0000001.0000001.000000
grid    8               0.      1.      1.      $ a comment, with a comma
GRID    21      3       0.      0.      2.
GRID    22      3       1.      0.      2.
GRID    23      3       1.      90.     2.
GRID,24,3,1.4142135623731,45.,2.
CHEXA   1       7       1       2       3       4       5       6
        7       8
CHEXA,2,8,2,21,22,3,6,23,+
+,24,7
SPC1    1       123     1       4       THRU    5       8
PLOAD4  2       2       1.+6                            21      24
SET3    9       ELEM    1       THRU    2
ENDDATA
"""

SU2 = """\
% Two triangles
NDIME= 2
NPOIN= 4 4
0 0 0
2 0 1
2 1 2
0 1 3
NELEM=2
5\t0\t1\t2\t0
5\t0\t2\t3\t1
NMARK= 2
MARKER_TAG= far field
MARKER_ELEMS= 2
3 0 1
3 2 3
MARKER_TAG= 12
MARKER_ELEMS= 1
3 1 2
FFD_NBOX= 1
"""

MEDIT = """\
MeshVersionFormatted 1
# Two triangles
Dimension 2
Vertices 4
0 0 5
2.1 0 0
2.1 1 0
0 1 5
Triangles
2
1 2 3 1
1 3 4 2
Corners 1 1
End
"""


def dolfin(body):
    return f'<?xml version="1.0"?>\n<dolfin xmlns:dolfin="http://fenicsproject.org">\n{body}</dolfin>\n'


def dolfin_mesh(domains=""):
    """The rectangle [0, 2] x [0, 1], with its cells and one's vertices out of order."""
    corners = enumerate([(0, 0), (2, 0), (2, 1), (0, 1)])
    vertices = "".join(f'<vertex index="{n}" x="{x}" y="{y}" />\n' for n, (x, y) in corners)
    return dolfin(
        f'<mesh celltype="triangle" dim="2">\n<vertices size="4">\n{vertices}</vertices>\n'
        '<cells size="2">\n<triangle index="1" v0="0" v1="1" v2="2" />\n'
        f'<triangle index="0" v0="3" v1="0" v2="2" />\n</cells>\n{domains}</mesh>\n'
    )


def value_collection(dim, *rows):
    values = (f'<value cell_index="{c}" local_entity="{e}" value="{v}" />\n' for c, e, v in rows)
    header = f'<mesh_value_collection type="uint" dim="{dim}" size="{len(rows)}">'
    return f"{header}\n{''.join(values)}</mesh_value_collection>\n"


def mesh_function(dim, values):
    entities = "".join(f'<entity index="{n}" value="{v}"/>\n' for n, v in enumerate(values))
    header = f'<mesh_function type="uint" dim="{dim}" size="{len(values)}">'
    return dolfin(f"{header}\n{entities}</mesh_function>\n")
