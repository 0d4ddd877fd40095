"""Two ways to paint a surface onto Matplotlib's axes: with OpenGL, and without.

Each colours the surface by its array "shade" in [0, 1], in a parallel projection whose coordinates
are the mesh's own lengths.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import pyvista
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap
from numpy.typing import NDArray

from pdeopt.io.fields.drawing.jobs import Values

# Its last argument says whether to draw the edges of the faces.
type Painter = Callable[[Axes, pyvista.PolyData, Colormap, bool], None]

INCHES, DPI = 6.0, 160
FAR_TO_NEAR = LinearSegmentedColormap.from_list("depth", ["#6c8db5", "#d5e6f7"])
_EDGE = "#6f8299"


def view_of(surface: pyvista.DataSet) -> tuple[Values, bool]:
    """The directions right, up and towards the eye, and whether the body is flat."""
    extent = np.ptp(surface.points, axis=0)
    normal = 2 - int(extent[::-1].argmin())
    if extent[normal] <= 1e-10 * extent.max():
        right, up = np.delete(np.eye(3), normal, axis=0)
        return np.array([right, up, np.cross(right, up)]), True
    frame = np.array([[5.0, 3.0, 0.0], [-9.0, 15.0, 34.0], [3.0, -5.0, 3.0]])
    return frame / np.linalg.norm(frame, axis=1, keepdims=True), False


def with_pyvista(axes: Axes, surface: pyvista.PolyData, colours: Colormap, edges: bool) -> None:
    """Render off screen with OpenGL."""
    frame, flat = view_of(surface)
    # Seen from +z at unit size: OpenGL's single precision loses parts far from the origin.
    points = (surface.points - surface.center) @ frame.T / surface.length
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    size = np.ptp(points, axis=0)[:2] + 0.01
    low = frame[:2] @ surface.center + surface.length * (middle[:2] - size / 2)
    high = low + surface.length * size
    surface = surface.copy()
    surface.points = points - middle

    # Shadows falsify the colours of a field, but they are all that shows the form of a body.
    ambient = 0.25 if colours is FAR_TO_NEAR else 0.55
    plotter = _plotter()
    plotter.suppress_rendering = True  # Or each setting would have it drawn again.
    plotter.window_size = np.ceil(INCHES * DPI * size / size.max()).astype(int).tolist()
    plotter.add_mesh(
        surface,
        name="surface",  # It replaces the last one.
        scalars="shade",
        cmap=colours.with_extremes(),
        clim=(-1e-4, 1 + 1e-4),
        nan_color=colours(np.nan)[:3],
        below_color=colours(-0.5)[:3],
        above_color=colours(1.5)[:3],
        show_scalar_bar=False,
        lighting=not flat,
        ambient=ambient,
        diffuse=1 - ambient,  # so that unlit colours are those of the bar
        show_edges=edges,
        edge_color=_EDGE,
        line_width=6 if surface.n_lines else 1,
    )
    plotter.camera_position = [(0, 0, 2), (0, 0, 0), (0, 1, 0)]
    plotter.camera.parallel_projection = True
    plotter.camera.parallel_scale = size[1] / 2
    plotter.camera.clipping_range = (1, 3)
    plotter.suppress_rendering = False
    plotter.render()
    image = plotter.screenshot(return_img=True)
    if image.min() == image.max():
        raise RuntimeError("OpenGL drew nothing.")
    smoothing = "bilinear" if edges else "nearest"  # The latter is faster, but breaks thin lines.
    axes.imshow(image, extent=(low[0], high[0], low[1], high[1]), interpolation=smoothing)


@cache
def _plotter() -> pyvista.Plotter:
    """One for all pictures, since its first takes ten times as long as the others."""
    plotter = pyvista.Plotter(off_screen=True, lighting="none")
    plotter.add_light(pyvista.Light(position=(0.1, 0.5, 1), light_type="camera light"))
    plotter.background_color = "white"
    return plotter


def with_matplotlib(axes: Axes, surface: pyvista.PolyData, colours: Colormap, edges: bool) -> None:
    """Paint the facets from back to front, with no need of OpenGL."""
    frame, flat = view_of(surface)
    corners, shade = facets_of(surface)
    facets = (surface.points @ frame.T)[corners]
    paint = colours(shade.mean(axis=1))
    order = np.argsort(facets[:, :, 2].mean(axis=1))
    outlines = list(facets[order, :, :2])
    if surface.n_lines:
        axes.add_collection(LineCollection(outlines, colors=paint[order], lw=3, clip_on=False))
    else:
        if not flat:
            normals = np.cross(facets[:, 1] - facets[:, 0], facets[:, 2] - facets[:, 0])
            lengths = np.linalg.norm(normals, axis=1).clip(np.finfo(float).tiny)
            paint[:, :3] *= 0.6 + 0.4 * abs(normals[:, 2:]) / lengths[:, None]
        rims = _EDGE if edges else paint[order]
        axes.add_collection(PolyCollection(outlines, fc=paint[order], ec=rims, lw=0.3))
    low, high = facets.min(axis=(0, 1)), facets.max(axis=(0, 1))
    rim = 0.005 * surface.length
    axes.set(xlim=(low[0] - rim, high[0] + rim), ylim=(low[1] - rim, high[1] + rim), aspect="equal")


def facets_of(surface: pyvista.PolyData) -> tuple[NDArray[np.int64], Values]:
    """The corners of the surface's faces or segments, and the shade at each corner."""
    if (
        surface.n_lines
        or len(surface.faces) != 5 * surface.n_cells
        or not (surface.faces[::5] == 4).all()
    ):
        surface = surface.triangulate(pass_lines=True)
    corners = surface.lines.reshape(-1, 3)[:, 1:] if surface.n_lines else surface.regular_faces
    shade = np.asarray(surface["shade"])
    if "shade" in surface.point_data:
        return corners, shade[corners]
    return corners, np.broadcast_to(shade[:, None], corners.shape)
