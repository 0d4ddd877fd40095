"""The outline of a plane part as SVG and as DXF, in the coordinates of its mesh."""

import numpy as np

from pdeopt.io.mesh.data import Points


def as_svg(loops: list[Points]) -> str:
    """One filled path. SVG needs a unit of length, so the mesh's is called a millimetre."""
    points = np.concatenate(loops)
    left, top = float(points[:, 0].min()), float(points[:, 1].max())
    width, height = np.ptp(points, axis=0).tolist()
    path = "\n".join(
        "M " + "\nL ".join(f"{x!r} {y!r}" for x, y in loop.tolist()) + " Z" for loop in loops
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width!r}mm" height="{height!r}mm" '
        f'viewBox="{left!r} {-top!r} {width!r} {height!r}">\n'
        # A part in metres would be a speck in a browser.
        "<style>@media screen { svg:root { width: 100vw; height: 100vh } }</style>\n"
        f'<path transform="scale(1 -1)" fill="#555" fill-rule="evenodd" d="{path}"/>\n'
        "</svg>\n"
    )


def as_dxf(loops: list[Points]) -> str:
    """A closed polyline for each loop, in release 12, which every CAD program and cutter reads."""

    def place(x: float, y: float) -> list[tuple[int, object]]:
        return [(10, x), (20, y), (30, 0.0)]

    points, layer = np.concatenate(loops), (8, "0")
    pairs: list[tuple[int, object]] = [
        (0, "SECTION"),
        (2, "HEADER"),
        (9, "$ACADVER"),
        (1, "AC1009"),
    ]
    pairs += [(9, "$EXTMIN"), *place(*points.min(axis=0).tolist())]
    pairs += [(9, "$EXTMAX"), *place(*points.max(axis=0).tolist())]
    pairs += [(0, "ENDSEC"), (0, "SECTION"), (2, "ENTITIES")]
    for loop in loops:
        pairs += [(0, "POLYLINE"), layer, (66, 1), *place(0.0, 0.0), (70, 1)]  # 70: closed
        for point in loop.tolist():
            pairs += [(0, "VERTEX"), layer, *place(*point)]
        pairs += [(0, "SEQEND"), layer]
    pairs += [(0, "ENDSEC"), (0, "EOF")]
    return "".join(f"{code:3}\n{value}\n" for code, value in pairs)
