"""The program that `pictures.draw` runs: VTK files in, PNG files out.

Its argument names the renderer, and its input is a JSON list of (picture, title, VTK file).
Matplotlib always sets the title and the colour bar; the renderer draws the body.
"""

import json
import shutil
import sys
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
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.transforms import Affine2DBase, ScaledTranslation
from numpy.typing import NDArray

type Values = NDArray[np.float64]
# Draws a surface, coloured by its array "shade" in [0, 1], and gives the height over the width.
type Renderer = Callable[[Axes, pyvista.PolyData], float]

_COLOURS = matplotlib.colormaps["viridis"].with_extremes(bad="0.85")
_INCHES, _DPI = 6.0, 160


def picture(path: Path, title: str, source: Path, renderer: Renderer) -> None:
    """Draw the fields in `source`, one above another: a mixed function has several."""
    grid = pyvista.read(source)
    names = sorted(grid.array_names)
    figure = Figure(figsize=(_INCHES, _INCHES * len(names)))
    top = 1.0
    for name in names:
        axes = figure.add_axes((0, 0, 1, 1))
        values = np.asarray(grid[name])
        label = title + name.removeprefix("part") + (" (magnitude)" if values.ndim > 1 else "")
        height = _panel(axes, grid, name, renderer) / len(names)
        axes.set_title(label, fontsize=14, pad=12, parse_math=False)
        axes.set_position((0, top - height, 1, height))
        top -= height + 0.2 / len(names)
    # Renamed when whole: the parent takes a picture's existence for success.
    draft = source.with_suffix(".png")
    figure.savefig(draft, dpi=_DPI, facecolor="white", bbox_inches="tight", pad_inches=0.2)
    shutil.move(draft, path)


def _panel(axes: Axes, grid: pyvista.UnstructuredGrid, name: str, renderer: Renderer) -> float:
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

    scale = colour_scale(values)
    data["shade"] = np.ma.filled(scale(values), np.nan)
    axes.set_axis_off()
    height = float(np.clip(renderer(axes, surface), 0.05, 1.0))
    _colour_bar(axes, scale, height)
    return height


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


def with_pyvista(axes: Axes, surface: pyvista.PolyData) -> float:
    """Render off screen with OpenGL."""
    frame, flat = _view(surface)
    # Seen from +z at unit size: OpenGL's single precision loses parts far from the origin.
    points = (surface.points - surface.center) @ frame.T / surface.length
    surface = surface.copy()
    surface.points = points - (points.min(axis=0) + points.max(axis=0)) / 2
    size = np.ptp(points, axis=0)[:2] + 0.01
    pixels = np.ceil(_INCHES * _DPI * size / size.max()).astype(int)

    plotter = pyvista.Plotter(off_screen=True, window_size=pixels.tolist(), lighting="none")
    plotter.add_light(pyvista.Light(position=(0.1, 0.5, 1), light_type="camera light"))
    plotter.background_color = "white"
    plotter.add_mesh(
        surface,
        scalars="shade",
        cmap=_COLOURS,
        clim=(0, 1),
        nan_color=_COLOURS(np.nan)[:3],
        show_scalar_bar=False,
        lighting=not flat,
        ambient=0.55,  # with the diffuse part, 1: unlit colours are those of the bar
        diffuse=0.45,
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
    axes.imshow(image)
    return size[1] / size[0]


def with_matplotlib(axes: Axes, surface: pyvista.PolyData) -> float:
    """Paint the facets from back to front, with no need of OpenGL."""
    frame, flat = _view(surface)
    corners, shade = _simplices(surface)
    facets = (surface.points @ frame.T)[corners]
    colours = _COLOURS(shade.mean(axis=1))
    order = np.argsort(facets[:, :, 2].mean(axis=1))
    outlines = list(facets[order, :, :2])
    if surface.n_lines:
        axes.add_collection(LineCollection(outlines, colors=colours[order], lw=3, clip_on=False))
    else:
        if not flat:
            normals = np.cross(facets[:, 1] - facets[:, 0], facets[:, 2] - facets[:, 0])
            colours[:, :3] *= (
                0.6 + 0.4 * abs(normals[:, 2:]) / np.linalg.norm(normals, axis=1)[:, None]
            )
        axes.add_collection(PolyCollection(outlines, color=colours[order], lw=0.3))
    low, high = facets.min(axis=(0, 1)), facets.max(axis=(0, 1))
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    return (high[1] - low[1]) / (high[0] - low[0])


if __name__ == "__main__":
    chosen = {"pyvista": with_pyvista, "matplotlib": with_matplotlib}[sys.argv[1]]
    for target, heading, fields in json.load(sys.stdin):
        try:
            picture(Path(target), heading, Path(fields), chosen)
        except Exception:  # one failure must not cost the other pictures
            traceback.print_exc()
