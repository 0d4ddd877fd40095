"""The program that `pictures.draw` runs: VTK or STL files in, PNG files out.

Its argument names the painter, and its input is a pickled dict of a Job for each picture's path.
Matplotlib always sets the title and the legends; the painter draws the body.
"""

import pickle
import shutil
import sys
import textwrap
import traceback

import matplotlib
import numpy as np
import pyvista
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from pdeopt.io.fields.drawing.colours import COLOURS, ColourScale
from pdeopt.io.fields.drawing.jobs import Job, Style, Values
from pdeopt.io.fields.drawing.legends import INK, Margin, extremes
from pdeopt.io.fields.drawing.marks import draw_legend, draw_marks
from pdeopt.io.fields.drawing.painters import (
    DPI,
    FAR_TO_NEAR,
    INCHES,
    Painter,
    facets_of,
    view_of,
    with_matplotlib,
    with_pyvista,
)

_GREYS = matplotlib.colormaps["gray_r"].with_extremes(bad="tab:red")
_PALE = ListedColormap(["#e3ebf4"])
_TITLE_WIDTH = 56  # characters
_MOST_EDGED = 40_000  # faces, whose edges a picture can still tell apart


def picture(job: Job, paint: Painter) -> Figure:
    """The fields in the job's source, one above another: a mixed function has several."""
    grid, style = pyvista.read(job.source), job.style
    names = sorted(name for name in grid.array_names if name.startswith("part")) or ["part"]
    figure, top = Figure(figsize=(INCHES, INCHES), dpi=DPI), 1.0
    for name in names:
        axes = figure.add_axes((0, 0, 1, 1))
        height, depth, remark = _panel(axes, grid, name, style, paint)
        label = textwrap.fill(job.title + name.removeprefix("part") + remark, _TITLE_WIDTH)
        axes.set_title(label, fontsize=14, pad=12, parse_math=False)
        axes.set_position((0, top - height / INCHES, 1, height / INCHES))
        top -= (height + depth + 0.7) / INCHES
    return figure


def _panel(
    axes: Axes, grid: pyvista.DataSet, name: str, style: Style, paint: Painter
) -> tuple[float, float, str]:
    """Draw one field. Gives the inches of its body and of those below it, and a title's ending."""
    scale, entries, remark = None, [], ""
    if style.kind == "body":
        _body(axes, surface := grid, paint)
    elif style.kind == "mesh":
        _mesh(axes, surface := _surface(grid, is_refined=False), style, paint)
        entries = draw_marks(axes, style.marks, view_of(surface)[0])
    else:
        surface, scale, remark = _shaded(grid, name, style)
        extent = np.ptp(surface.points, axis=0)
        if np.count_nonzero(extent > 1e-10 * extent.max()) == 1:
            _graph(axes, surface, name, scale, style)
            return 0.6 * INCHES, 0.6, remark
        paint(axes, surface, _GREYS if style.kind == "density" else scale.colours, False)
        # Without the outline of the whole, a void or a displacement could not be seen.
        if view_of(surface)[1] and (style.kind != "field" or "solid" in grid.array_names):
            whole = _material(grid) if style.kind == "deformed" else grid
            _outline(axes, _surface(whole), "0.6", is_widening=True)

    axes.set_axis_off()
    size = np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)
    width, height = INCHES * size / size.max()
    margin, (view, is_flat) = Margin(axes, width, height), view_of(surface)
    margin.length_scale(None if is_flat else view)
    if scale and style.kind != "density":
        margin.colour_bar(scale, style.limits)
    if entries:
        draw_legend(axes, entries, margin)
    return height, margin.depth, remark


def _shaded(
    grid: pyvista.UnstructuredGrid, name: str, style: Style
) -> tuple[pyvista.PolyData, ColourScale, str]:
    """The surface to paint, the scale of all the field's values, and what the title is to add."""
    if style.kind == "deformed":
        grid, remark = _material(grid), ""
        surface = _surface(grid).cell_data_to_point_data()
        surface.points = surface.points + style.magnification * np.asarray(surface[name])
    else:
        shown, cut = _opened(grid, name)
        surface, remark = _surface(shown), " (magnitude)" * (grid[name].ndim > 1) + cut
    scale, values = ColourScale.of(_sizes(grid[name]), style), _sizes(surface[name])
    data = surface.point_data if name in surface.point_data else surface.cell_data
    data["shade"] = values.clip(0, 1) if style.kind == "density" else scale.shades(values)
    return surface, scale, remark


def _opened(grid: pyvista.UnstructuredGrid, name: str) -> tuple[pyvista.UnstructuredGrid, str]:
    """What to show of a field. A body is cut open if its surface has little of the range."""
    if view_of(grid)[1] or "solid" in grid.array_names:
        return _material(grid), ""
    inside, outside = (_sizes(each[name]) for each in (grid, _surface(grid, is_refined=False)))
    inside_range, outside_range = (np.ptp(np.nan_to_num(each)) for each in (inside, outside))
    if outside_range >= 0.5 * inside_range:
        return grid, ""
    points = grid.points if name in grid.point_data else grid.cell_centers().points
    peak = points[np.nanargmax(abs(inside - np.median(np.nan_to_num(outside))))]
    return grid.clip("y", origin=peak, invert=False), f", cut at y = {peak[1]:.4g}"


def _sizes(values: Values) -> Values:
    return np.linalg.norm(values, axis=1) if values.ndim > 1 else np.asarray(values)


def _surface(grid: pyvista.UnstructuredGrid, *, is_refined: bool = True) -> pyvista.PolyData:
    """Cells of higher degree are cut into flat pieces, or else reduced to their corners."""
    is_curved = grid.celltypes.max() >= pyvista.CellType.LAGRANGE_CURVE
    cuts = (1 + is_curved) * is_refined
    return grid.extract_surface(algorithm="dataset_surface", nonlinear_subdivision=int(cuts))


def _body(axes: Axes, surface: pyvista.PolyData, paint: Painter) -> None:
    """Draw a closed surface, darker with distance so that struts stand out from those behind."""
    surface.points = surface.points.astype(np.float64)
    nearness = surface.points @ view_of(surface)[0][2]
    surface.point_data["shade"] = (nearness - nearness.min()) / np.ptp(nearness)
    paint(axes, surface, FAR_TO_NEAR, False)


def _mesh(axes: Axes, surface: pyvista.PolyData, style: Style, paint: Painter) -> None:
    surface.cell_data["shade"] = np.zeros(surface.n_cells)
    is_flat = view_of(surface)[1]
    # For few cells this is faster and sharper, and a window would blur an image.
    if style.window is not None or (is_flat and surface.n_cells <= _MOST_EDGED / 4):
        with_matplotlib(axes, surface, _PALE, True)
    else:
        paint(axes, surface, _PALE, surface.n_cells <= _MOST_EDGED)
    if is_flat or style.marks:
        _outline(axes, surface, INK)
    if style.window is not None:
        axes.set(xlim=style.window[:, 0], ylim=style.window[:, 1])
        axes.collections[-1].set_clip_on(True)


def _material(grid: pyvista.UnstructuredGrid) -> pyvista.UnstructuredGrid:
    """Without the void, if there is a density."""
    if "solid" in grid.point_data:
        return grid.clip_scalar(scalars="solid", value=0.5, invert=False)
    return grid.extract_cells(grid["solid"] >= 0.5) if "solid" in grid.cell_data else grid


def _outline(
    axes: Axes, surface: pyvista.PolyData, colour: str, *, is_widening: bool = False
) -> None:
    """The rim of a flat body, or the sharp edges of a solid one."""
    view, is_flat = view_of(surface)
    edges = surface.clean(tolerance=1e-6, absolute=False).extract_feature_edges(
        feature_edges=not is_flat, manifold_edges=False, non_manifold_edges=False
    )
    if not edges.n_lines:
        return
    points: Values = edges.points @ view[:2].T
    segments = list(points[edges.lines.reshape(-1, 3)[:, 1:]])
    axes.add_collection(LineCollection(segments, colors=colour, lw=0.8, clip_on=False), False)
    if is_widening:
        points = np.vstack([points, np.transpose([axes.get_xlim(), axes.get_ylim()])])
        low, high = points.min(axis=0), points.max(axis=0)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))


def _graph(axes: Axes, line: pyvista.PolyData, name: str, scale: ColourScale, style: Style) -> None:
    (line.point_data if name in line.point_data else line.cell_data)["shade"] = _sizes(line[name])
    (ends, values), axis = facets_of(line), int(np.ptp(line.points, axis=0).argmax())
    segments = np.stack([line.points[ends, axis], values], axis=-1)
    segments = segments[np.argsort(segments[:, :, 0].mean(axis=1))]
    order = np.argsort(segments[:, :, :1], axis=1)
    x, y = np.take_along_axis(segments, order, axis=1).reshape(-1, 2).T
    gaps = 2 + 2 * np.flatnonzero(x[2::2] - x[1:-1:2] > 1e-9 * np.ptp(x))
    axes.plot(np.insert(x, gaps, np.nan), np.insert(y, gaps, np.nan), color=COLOURS(0.3), lw=2)
    for limit in style.limits:
        axes.axhline(limit, color=INK, linestyle="--", lw=1)
    low, high, rim = scale.low, scale.high, 0.05 * (scale.high - scale.low)
    if scale.constant is not None:
        low, high, rim = scale.constant, scale.constant, abs(scale.constant) / 10 or high - low
    axes.set(xlim=(x.min(), x.max()), ylim=(low - rim, high + rim))
    axes.set_xlabel(f"{'xyz'[axis]}\n{extremes(scale, style.limits)}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92")


def _main() -> None:
    matplotlib.rcdefaults()  # The user's own settings may ask for LaTeX, or for white letters.
    paint = {"pyvista": with_pyvista, "matplotlib": with_matplotlib}[sys.argv[1]]
    for target, job in pickle.load(sys.stdin.buffer).items():
        try:
            figure = picture(job, paint)
            # Asked for by "tight", the box would cost a second drawing.
            figure.savefig(
                job.draft, facecolor="white", bbox_inches=figure.get_tightbbox().padded(0.2)
            )
            # Renamed when whole: the parent takes a picture's existence for success.
            shutil.move(job.draft, target)
        except Exception:  # one failure must not cost the other pictures
            traceback.print_exc()


if __name__ == "__main__":
    _main()
