"""The convergence plots, which the report and `Result.plot` share."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:  # Matplotlib takes half a second to load, and most runs plot nothing.
    from matplotlib.axes import Axes

type Values = NDArray[np.float64]

_BLUE, _ORANGE, _GREEN, _GREY = "#1f63ad", "#c9560c", "#1a7340", "#5b6673"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LARGEST = 1e200  # Matplotlib's margins and ticks overflow near the largest float.
_MOST_MARKERS = 60


class History(NamedTuple):
    """The columns that are plotted. NaN stands for a value that cannot be."""

    iteration: Values
    objective: Values
    optimality: Values
    infeasibility: Values

    @classmethod
    def of(cls, rows: Iterable[Iterable[float]]) -> Self:
        """From a row for each iteration, in the order of the fields."""
        table = np.array([list(row) for row in rows], dtype=float).reshape(-1, len(cls._fields))
        return cls(*np.where(abs(table) < _LARGEST, table, np.nan).T)


class Meshing(NamedTuple):
    """The further columns of a shape run, with NaN wherever they are absent.

    Attributes:
        quality: That of the worst cell.
        mesh: The number of the mesh that the step was on.
    """

    quality: Values
    mesh: Values

    @classmethod
    def of(cls, rows: Iterable[Mapping[str, float]]) -> Self:
        """From each iteration's figures by name."""
        table = np.array([row.get(name, np.nan) for row in rows for name in cls._fields], float)
        return cls(*np.where(np.isfinite(table), table, np.nan).reshape(-1, len(cls._fields)).T)

    def remeshings(self, history: History) -> Values:
        """The first iteration on each new mesh."""
        return history.iteration[1:][np.diff(self.mesh) > 0]


def mark_remeshings(axes: "Axes", iterations: Values) -> None:
    """With a dotted line before each of these iterations."""
    for iteration in iterations:
        axes.axvline(iteration - 0.5, color=_GREEN, linestyle=":", linewidth=1.3, zorder=1)


def plot_quality(axes: "Axes", history: History, meshing: Meshing) -> None:
    """From 0 for a flat cell to 1 for an equilateral one."""
    _frame(axes, "Quality of the worst cell", history)
    _curve(axes, history.iteration, meshing.quality, _GREEN, "quality")
    axes.set_ylim(0, 1.02)


def plot_objective(axes: "Axes", history: History, name: str | None = None) -> None:
    """On a logarithmic scale if it is positive and spans decades."""
    # The font lacks many scripts, and the page gives the name as well.
    is_shown = name and name.isascii() and name.isprintable() and len(name) <= 28
    _frame(axes, f"Objective: {name}" if is_shown else "Objective", history)
    _curve(axes, history.iteration, history.objective, _BLUE, "objective")
    values = history.objective[np.isfinite(history.objective)]
    if not values.size:
        _say(axes, "No values")
    elif 0 < 100 * values.min() < values.max():
        _logarithmic(axes, values)
    else:
        axes.ticklabel_format(axis="y", scilimits=(-3, 5), useMathText=False)


def plot_residuals(axes: "Axes", history: History, tol: float | None) -> None:
    """On a logarithmic scale, where a zero is a triangle on the lower edge."""
    _frame(axes, "Residuals", history)
    values = np.concatenate([history.optimality, history.infeasibility])
    if not (values > 0).any():
        _say(axes, "Zero throughout" if (values == 0).any() else "No values")
        return
    _logarithmic(axes, np.append(values[values > 0], tol or []))
    for name, colour in (("optimality", _BLUE), ("infeasibility", _ORANGE)):
        if ((residual := getattr(history, name)) > 0).any():
            _curve(axes, history.iteration, np.where(residual > 0, residual, np.nan), colour, name)
            zeros = history.iteration[residual == 0]
            edge = np.full(len(zeros), axes.get_ylim()[0])
            axes.plot(zeros, edge, "v", color=colour, markersize=4, clip_on=False)
    if tol:
        axes.axhline(tol, color=_GREY, linestyle="--", linewidth=1, label="tolerance")
    # Above the curves, which may run anywhere.
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=3,
        frameon=False,
        fontsize=9,
        borderaxespad=0,
        columnspacing=0.9,
        handlelength=1.4,
        handletextpad=0.4,
    )


def _frame(axes: "Axes", title: str, history: History) -> None:
    axes.set_title(
        title, loc="left", fontsize=11, fontweight="bold", y=1.0, pad=20, parse_math=False
    )
    axes.set_xlabel("iteration", color=_GREY)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=6)
    if (known := history.iteration[np.isfinite(history.iteration)]).size:
        margin = max(0.03 * np.ptp(known), 0.3)
        axes.set_xlim(known.min() - margin, known.max() + margin)
    axes.grid(color="#e3e7ec")
    axes.tick_params(colors=_GREY, length=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color("#aab3bd")


def _curve(axes: "Axes", iterations: Values, values: Values, colour: str, label: str) -> None:
    is_gap = np.isnan(np.pad(values, 1, constant_values=np.nan))
    # A value between two gaps has no line to show it.
    marked = (is_gap[:-2] & ~is_gap[1:-1] & is_gap[2:]) | (len(values) <= _MOST_MARKERS)
    axes.plot(iterations, values, "o-", color=colour, markevery=marked, markersize=3.5, label=label)


def _logarithmic(axes: "Axes", positive: Values) -> None:
    """With ticks in plain text: mathtext would double the time that a report takes."""
    powers = np.log10(positive.clip(1 / _LARGEST, _LARGEST))
    low, high = int(np.floor(powers.min() - 0.05)), int(np.ceil(powers.max() + 0.05))
    stride = (high - low) // 7 + 1
    ticks = [power for power in range(low, high + 1) if power % stride == 0]
    axes.set_ylim(10.0**low, 10.0**high)
    axes.set_yscale("log")
    axes.minorticks_off()
    labels = ["10" + str(power).translate(_SUPERSCRIPTS) if power else "1" for power in ticks]
    axes.set_yticks([10.0**power for power in ticks], labels)


def _say(axes: "Axes", text: str) -> None:
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, text, color=_GREY, ha="center", va="center", transform=axes.transAxes)
