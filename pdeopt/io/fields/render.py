"""The program that `pictures.draw` runs: VTK or STL files in, PNG files out.

Its argument names the renderer, and its input is a JSON list of (picture, title, style, source,
draft). The style is "field", "density" (black for 1, white for 0) or "body" (a closed surface).
Matplotlib always sets the title and the colour bar; the renderer draws the body.
"""

import json
import shutil
import sys
import textwrap
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import cast

import matplotlib
import numpy as np
import pyvista
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.transforms import Affine2DBase, ScaledTranslation
from numpy.typing import NDArray

type Values = NDArray[np.float64]
# Draws a surface, coloured by its array "shade" in [0, 1], and gives the height over the width.
type Renderer = Callable[[Axes, pyvista.PolyData, Colormap], float]

_COLOURS = matplotlib.colormaps["viridis"].with_extremes(bad="0.85")
_GREYS = matplotlib.colormaps["gray_r"].with_extremes(bad="tab:red")
_FAR_TO_NEAR = LinearSegmentedColormap.from_list("depth", ["#6c8db5", "#d5e6f7"])
_INCHES, _DPI = 6.0, 160
_TITLE_WIDTH = 56  # characters


def picture(path: Path, title: str, style: str, source: Path, renderer: Renderer) -> None:
    """Draw the fields in `source`, one above another: a mixed function has several."""
    grid = pyvista.read(source)
    names = ["part"] if style == "body" else sorted(grid.array_names)
    figure = Figure(figsize=(_INCHES, _INCHES * len(names)))
    top = 1.0
    for name in names:
        axes = figure.add_axes((0, 0, 1, 1))
        label = title + name.removeprefix("part")
        if style == "body":
            height = _body(axes, grid, renderer)
        else:
            label += " (magnitude)" if grid[name].ndim > 1 else ""
            height = _panel(axes, grid, name, style, renderer) / len(names)
        axes.set_title(textwrap.fill(label, _TITLE_WIDTH), fontsize=14, pad=12, parse_math=False)
        axes.set_position((0, top - height, 1, height))
        top -= height + 0.2 / len(names)
    figure.savefig(path, dpi=_DPI, facecolor="white", bbox_inches="tight", pad_inches=0.2)


def _body(axes: Axes, surface: pyvista.PolyData, renderer: Renderer) -> float:
    """Draw a closed surface, darker with distance so that struts stand out from those behind."""
    surface.points = surface.points.astype(np.float64)
    nearness = surface.points @ _view(surface)[0][2]
    surface.point_data["shade"] = (nearness - nearness.min()) / np.ptp(nearness)
    axes.set_axis_off()
    return float(np.clip(renderer(axes, surface, _FAR_TO_NEAR), 0.05, 1.0))


def _panel(
    axes: Axes, grid: pyvista.UnstructuredGrid, name: str, style: str, renderer: Renderer
) -> float:
    """Draw one field, and give the height that it needs as a fraction of the width."""
    curved = grid.celltypes[0] >= pyvista.CellType.LAGRANGE_CURVE
    surface = grid.extract_surface(algorithm="dataset_surface", nonlinear_subdivision=1 + curved)
    values = np.asarray(surface[name])
    values = np.linalg.norm(values, axis=1) if values.ndim > 1 else values
    data = surface.point_data if name in surface.point_data else surface.cell_data

    extent = np.ptp(surface.points, axis=0)
    if np.count_nonzero(extent > 1e-10 * extent.max()) == 1:
        data["shade"] = values
        return _graph(axes, surface, int(extent.argmax()))

    is_density = style == "density"
    scale, colours = (Normalize(0, 1), _GREYS) if is_density else (colour_scale(values), _COLOURS)
    data["shade"] = np.ma.filled(scale(values), np.nan)
    axes.set_axis_off()
    height = float(np.clip(renderer(axes, surface, colours), 0.05, 1.0))
    if is_density:
        _outline(axes, surface)
    else:
        _colour_bar(axes, scale, height)
    return height


def _outline(axes: Axes, surface: pyvista.PolyData) -> None:
    """The edge of the domain, without which its void would merge with the page."""
    edges = surface.clean(tolerance=1e-6, absolute=False).extract_feature_edges(
        feature_edges=False, manifold_edges=False, non_manifold_edges=False
    )
    points = edges.points @ _view(surface)[0][:2].T
    segments = list(points[edges.lines.reshape(-1, 3)[:, 1:]])
    axes.add_collection(LineCollection(segments, colors="0.6", lw=0.8, clip_on=False), False)


def colour_scale(values: Values) -> Normalize:
    """A logarithmic scale if a linear one would leave most of a positive field in one colour."""
    values = values[np.isfinite(values)]
    low, middle, high = np.quantile(values, [0, 0.5, 1]) if values.size else (0.0, 0.0, 0.0)
    if 0 < 10 * low <= high <= 1e6 * low and middle - low < 0.15 * (high - low):
        return LogNorm(low, high)
    if high - low <= 1e-9 * abs(high):  # a constant: do not colour its rounding errors
        return Normalize(middle - (abs(middle) / 10 or 1), middle + (abs(middle) / 10 or 1))
    return Normalize(low, high)


def _colour_bar(axes: Axes, scale: Normalize, height: float) -> None:
    """Beside the body, or below a wide one. Placed in inches, since the body may be very thin."""
    wide = height < 0.4
    corner = ScaledTranslation(0 if wide else 1, 0, cast(Affine2DBase, axes.transAxes))
    below, beside = (0.3, -0.35, _INCHES - 0.6, 0.16), (0.25, 0.1, 0.18, height * _INCHES - 0.2)
    strip = axes.inset_axes(
        below if wide else beside, transform=axes.figure.dpi_scale_trans + corner
    )
    bar = axes.figure.colorbar(
        ScalarMappable(scale, _COLOURS), strip, orientation="horizontal" if wide else "vertical"
    )
    if isinstance(scale, LogNorm):
        narrow = scale.inverse(1.0) < 1e3 * scale.inverse(0.0)
        bar.locator = LogLocator(subs=(1, 2, 5) if narrow else (1,))
        bar.long_axis.set_minor_formatter(NullFormatter())
    bar.formatter = FuncFormatter(_number)
    strip.spines[:].set_visible(False)
    strip.tick_params(labelsize=11)


def _number(value: float, _: int) -> str:
    """A tick label that is whole in itself, with large and small powers of ten in threes."""
    if value == 0 or 1e-4 <= abs(value) < 1e5:
        return f"{value:.10g}".replace("-", "−")
    power = 3 * int(np.log10(abs(value)) // 3)
    return rf"${value / 10.0**power:.10g}\times10^{{{power}}}$"


def _graph(axes: Axes, line: pyvista.PolyData, axis: int) -> float:
    ends, values = _simplices(line)
    segments = np.stack([line.points[ends, axis], values], axis=-1)
    segments = segments[np.argsort(segments[:, :, 0].mean(axis=1))]
    order = np.argsort(segments[:, :, :1], axis=1)
    x, y = np.take_along_axis(segments, order, axis=1).reshape(-1, 2).T
    gaps = 2 + 2 * np.flatnonzero(x[2::2] - x[1:-1:2] > 1e-9 * np.ptp(x))
    axes.plot(np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan), color=_COLOURS(0.3), lw=2)
    axes.set(xlabel="xyz"[axis], xlim=(x.min(), x.max()))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")
    return 0.6


def _simplices(surface: pyvista.PolyData) -> tuple[NDArray[np.int64], Values]:
    """The corners of the surface's triangles or segments, and the shade at each corner."""
    surface = surface.triangulate(pass_lines=True)
    corners = surface.lines.reshape(-1, 3)[:, 1:] if surface.n_lines else surface.regular_faces
    shade = np.asarray(surface["shade"])
    if "shade" in surface.point_data:
        return corners, shade[corners]
    return corners, np.broadcast_to(shade[:, None], corners.shape)


def _view(surface: pyvista.PolyData) -> tuple[Values, bool]:
    """The directions right, up and towards the eye, and whether the body is flat."""
    extent = np.ptp(surface.points, axis=0)
    normal = 2 - int(extent[::-1].argmin())
    if extent[normal] <= 1e-10 * extent.max():
        right, up = np.delete(np.eye(3), normal, axis=0)
        return np.array([right, up, np.cross(right, up)]), True
    frame = np.array([[5.0, 3.0, 0.0], [-9.0, 15.0, 34.0], [3.0, -5.0, 3.0]])
    return frame / np.linalg.norm(frame, axis=1, keepdims=True), False


def with_pyvista(axes: Axes, surface: pyvista.PolyData, colours: Colormap) -> float:
    """Render off screen with OpenGL."""
    frame, flat = _view(surface)
    # Seen from +z at unit size: OpenGL's single precision loses parts far from the origin.
    points = (surface.points - surface.center) @ frame.T / surface.length
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    size = np.ptp(points, axis=0)[:2] + 0.01
    low = frame[:2] @ surface.center + surface.length * (middle[:2] - size / 2)
    high = low + surface.length * size
    surface = surface.copy()
    surface.points = points - middle
    pixels = np.ceil(_INCHES * _DPI * size / size.max()).astype(int)

    # Shadows falsify the colours of a field, but they are all that shows the form of a body.
    ambient = 0.25 if colours is _FAR_TO_NEAR else 0.55
    plotter = pyvista.Plotter(off_screen=True, window_size=pixels.tolist(), lighting="none")
    plotter.add_light(pyvista.Light(position=(0.1, 0.5, 1), light_type="camera light"))
    plotter.background_color = "white"
    plotter.add_mesh(
        surface,
        scalars="shade",
        cmap=colours,
        clim=(0, 1),
        nan_color=colours(np.nan)[:3],
        show_scalar_bar=False,
        lighting=not flat,
        ambient=ambient,
        diffuse=1 - ambient,  # so that unlit colours are those of the bar
        line_width=6,
    )
    plotter.camera_position = [(0, 0, 2), (0, 0, 0), (0, 1, 0)]
    plotter.camera.parallel_projection = True
    plotter.camera.parallel_scale = size[1] / 2
    plotter.camera.clipping_range = (1, 3)
    image = plotter.screenshot(return_img=True)
    plotter.close()
    if image.min() == image.max():
        raise RuntimeError("OpenGL drew nothing.")
    axes.imshow(image, extent=(low[0], high[0], low[1], high[1]))
    return size[1] / size[0]


def with_matplotlib(axes: Axes, surface: pyvista.PolyData, colours: Colormap) -> float:
    """Paint the facets from back to front, with no need of OpenGL."""
    frame, flat = _view(surface)
    corners, shade = _simplices(surface)
    facets = (surface.points @ frame.T)[corners]
    paint = colours(shade.mean(axis=1))
    order = np.argsort(facets[:, :, 2].mean(axis=1))
    outlines = list(facets[order, :, :2])
    if surface.n_lines:
        axes.add_collection(LineCollection(outlines, colors=paint[order], lw=3, clip_on=False))
    else:
        if not flat:
            normals = np.cross(facets[:, 1] - facets[:, 0], facets[:, 2] - facets[:, 0])
            paint[:, :3] *= (
                0.6 + 0.4 * abs(normals[:, 2:]) / np.linalg.norm(normals, axis=1)[:, None]
            )
        axes.add_collection(PolyCollection(outlines, color=paint[order], lw=0.3))
    low, high = facets.min(axis=(0, 1)), facets.max(axis=(0, 1))
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    return (high[1] - low[1]) / (high[0] - low[0])


if __name__ == "__main__":
    matplotlib.rcdefaults()  # The user's own settings may ask for LaTeX, or for white letters.
    chosen = {"pyvista": with_pyvista, "matplotlib": with_matplotlib}[sys.argv[1]]
    for target, heading, kind, file, draft in json.load(sys.stdin):
        try:
            picture(Path(draft), heading, kind, Path(file), chosen)
            # Renamed when whole: the parent takes a picture's existence for success.
            shutil.move(draft, target)
        except Exception:  # one failure must not cost the other pictures
            traceback.print_exc()
