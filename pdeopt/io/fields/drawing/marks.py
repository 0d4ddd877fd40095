"""Supports and loads, drawn over a picture of the mesh. Those at the back show through it."""

import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import FancyArrow, Patch

from pdeopt.io.fields.drawing.jobs import Mark, Values
from pdeopt.io.fields.drawing.legends import Margin

_COLD = "#1457a8", "#12936b", "#7445b8", "#1aa3c9", "#5c7a1e"  # for supports
_WARM = "#d62f1f", "#e58600", "#c2288f", "#8c4a21"  # for loads
_ARROW, _SPACING, _MOST_ARROWS = 0.09, 0.03, 30  # Lengths are shares of the picture's size.


def draw_marks(axes: Axes, marks: Sequence[Mark], view: Values) -> list[Patch]:
    """Draw them in a view, widen the axes to hold them, and give the legend's entries."""
    box = np.array([axes.get_xlim(), axes.get_ylim()]).T
    size, palettes = float(np.ptp(box, axis=0).max()), [cycle(_COLD), cycle(_WARM)]
    entries, reached, middle = [], [box], box.mean(axis=0)
    labelled: list[Values] = []
    for mark in marks:
        colour, outlines = next(palettes[mark.is_load]), mark.outlines @ view[:2].T
        _outlines(axes, outlines, colour, is_load=mark.is_load)
        tips = _arrows(axes, mark.arrows, view, colour, size)
        if outlines.size:
            labelled.append(
                site := _label_site(outlines.mean(axis=1), tips, middle, labelled, size)
            )
            frame = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": colour}
            axes.text(
                site[0],
                site[1],
                mark.label,
                color=colour,
                ha="center",
                va="center",
                bbox=frame,
                zorder=9,
            )
            reached.append(site + 0.025 * size * np.array([[-1], [1]]))
        reached.append(tips)
        caption = textwrap.fill(f"{mark.label}, {mark.caption}", 70, max_lines=2)
        entries.append(Patch(color=colour, label=caption))
    points = np.concatenate(reached)
    axes.set(xlim=(points[:, 0].min(), points[:, 0].max()))
    axes.set(ylim=(points[:, 1].min(), points[:, 1].max()))
    return entries


def draw_legend(axes: Axes, entries: Sequence[Patch], margin: Margin) -> None:
    """List the marks under the picture."""
    legend = axes.legend(handles=entries, frameon=False, fontsize=11, **margin.below())
    for text in legend.get_texts():
        text.set_parse_math(False)


def _outlines(axes: Axes, outlines: Values, colour: str, *, is_load: bool) -> None:
    if outlines.shape[1] == 1:
        x, y = outlines[:, 0].T
        size = 11 if len(x) < 8 else 5
        axes.plot(x, y, "o" if is_load else "^", color=colour, ms=size, clip_on=False, zorder=6)
    elif outlines.shape[1] == 2:
        width = 3 if is_load else 5
        lines = LineCollection(list(outlines), colors=colour, lw=width, capstyle="round")
        axes.add_collection(lines, autolim=False).set(clip_on=False, zorder=4 + is_load)
    else:
        faces = PolyCollection(list(outlines), fc=colour, lw=0, alpha=0.35, antialiased=False)
        axes.add_collection(faces, autolim=False).set(zorder=3)


def _arrows(axes: Axes, arrows: Values, view: Values, colour: str, size: float) -> Values:
    """Each begins or ends at its point, so as to lie outside the body. Gives their far ends."""
    sizes = np.linalg.norm(arrows[:, 1], axis=1)
    if not sizes.any():
        return np.zeros((0, 2))
    points, vectors, outward = (arrows @ view[:2].T).transpose(1, 0, 2)
    vectors = vectors * (_ARROW * size / sizes.max())
    chosen = [int(sizes.argmax())]
    distances = np.linalg.norm(points - points[chosen[0]], axis=1)
    while len(chosen) < _MOST_ARROWS and distances.max() > _SPACING * size:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    points, vectors, outward = points[chosen], vectors[chosen], _unit(outward[chosen])
    cosines = (_unit(arrows[chosen, 1]) * _unit(arrows[chosen, 2])).sum(axis=1, keepdims=True)
    points += 0.018 * size * outward * (abs(cosines) < 0.2)  # Or a shear would hide in its edge.
    is_pushing = cosines < -0.2
    tails = points - is_pushing * vectors
    for tail, vector in zip(tails, vectors, strict=True):
        width = min(0.004 * size, 0.1 * float(np.linalg.norm(vector)))
        shape: dict[str, Any] = {"head_width": 4.5 * width, "head_length": 6 * width, "lw": 0}
        arrow = FancyArrow(*tail, *vector, width=width, length_includes_head=True, **shape)
        arrow.set(color=colour, zorder=7)
        axes.add_artist(arrow).set_clip_on(False)
    return points + np.where(is_pushing, -vectors, vectors)


def _unit(vectors: Values) -> Values:
    """Those that are zero stay so."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)


def _label_site(
    sites: Values, tips: Values, middle: Values, taken: Sequence[Values], size: float
) -> Values:
    """Beyond the arrow or else outside the site that is most central, and clear of other labels."""
    site = sites[np.linalg.norm(sites - sites.mean(axis=0), axis=1).argmin()]
    if len(tips):
        tip = tips[np.linalg.norm(tips - tips.mean(axis=0), axis=1).argmin()]
        site, away = tip, tip - sites[np.linalg.norm(sites - tip, axis=1).argmin()]
    else:
        near = sites[np.argsort(np.linalg.norm(sites - site, axis=1))[:3]]
        across = np.ptp(near, axis=0).argmin() if len(near) > 1 else abs(site - middle).argmax()
        away = np.eye(2)[across] * np.copysign(1, site - middle)
    step = 0.04 * size * _unit(away if away.any() else np.ones(2))
    site = site + step
    while any(abs(site - other).max() < 0.045 * size for other in taken):
        site = site + step
    return site
