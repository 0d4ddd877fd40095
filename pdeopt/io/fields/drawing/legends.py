"""What stands around a picture: its colour bar, its extremes, and its length scale."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.transforms import Affine2DBase, ScaledTranslation, Transform

from pdeopt.io.fields.drawing.colours import ColourScale
from pdeopt.io.fields.drawing.jobs import Values

INK = "#39424e"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_ENDS = {
    (False, False): "neither",
    (True, False): "min",
    (False, True): "max",
    (True, True): "both",
}


class Margin:
    """The room around a body that has been drawn. It is measured in inches, as that may be thin.

    Attributes:
        depth: How much is taken below the body.
    """

    def __init__(self, axes: Axes, width: float, height: float) -> None:
        self._axes, self._width, self._height, self.depth = axes, width, height, 0.0

    def length_scale(self, view: Values | None) -> None:
        """A bar of a round length, and the coordinate axes if a view in space is given."""
        across = abs(float(np.diff(self._axes.get_xlim())[0]))
        wanted = 0.25 * across * max(self._width, self._height) / self._width
        power = 10.0 ** np.floor(np.log10(wanted))
        length = power * max(step for step in (1, 2, 5) if step * power <= wanted * (1 + 1e-9))
        inches, level = self._width * length / across, -self.depth - 0.22
        self._line(
            [0, 0, 0, inches, inches, inches], level + 0.045 * np.array([1, -1, 0, 0, 1, -1])
        )
        self._text(inches + 0.08, level, number(length), va="center_baseline")
        if view is not None:
            start = max(self._width - 0.4, inches + 1.2)
            for name, (right, up) in zip("xyz", 0.3 * view[:2].T, strict=True):
                self._line([start, start + right], [level, level + up])
                self._text(start + 1.3 * right, level + 1.3 * up, name, ha="center", va="center")
        self.depth += 0.36 if view is None else 0.45

    def colour_bar(self, scale: ColourScale, limits: Sequence[float]) -> None:
        """Beside the body, or below a wide one. A field that is constant needs none."""
        if scale.constant is None:
            self._bar(scale, limits)
        self._text(0, -self.depth - 0.08, extremes(scale, limits), va="top")
        self.depth += 0.3

    def below(self) -> dict[str, Any]:
        """The arguments that put a legend under all else."""
        anchor = {"bbox_to_anchor": (0, -self.depth), "bbox_transform": self._inches(0)}
        return {"loc": "upper left", "borderaxespad": 0, "borderpad": 0.2, **anchor}

    def _bar(self, scale: ColourScale, limits: Sequence[float]) -> None:
        is_wide, axes = self._height < 0.4 * self._width, self._axes
        if is_wide:
            place = 0.3, -self.depth - 0.42, self._width - 0.6, 0.16
            self.depth += 0.72
        else:
            place = 0.25, 0.1, 0.18, self._height - 0.2
        strip = axes.inset_axes(place, transform=self._inches(0 if is_wide else 1))
        bar = axes.figure.colorbar(
            ScalarMappable(scale.norm, scale.colours),
            strip,
            orientation="horizontal" if is_wide else "vertical",
            extend=_ENDS[scale.clipped],
        )
        if scale.is_logarithmic:
            narrow = scale.high < 1e3 * scale.low
            bar.locator = LogLocator(subs=(1, 2, 5) if narrow else (1,))
            bar.long_axis.set_minor_formatter(NullFormatter())
        bar.formatter = FuncFormatter(lambda value, _: number(value))
        strip.spines[:].set_visible(False)
        strip.tick_params(labelsize=11)
        for limit in limits:
            if scale.low <= limit <= scale.high:
                _mark_limit(strip, limit, is_wide=is_wide)

    def _inches(self, side: int) -> Transform:
        """From the body's lower left corner, or its lower right one."""
        corner = ScaledTranslation(side, 0, cast(Affine2DBase, self._axes.transAxes))
        return self._axes.figure.dpi_scale_trans + corner

    def _line(self, x: Sequence[float], y: Sequence[float] | Values) -> None:
        line = Line2D(x, y, color=INK, lw=1.1, transform=self._inches(0), clip_on=False)
        self._axes.add_artist(line)

    def _text(self, x: float, y: float, text: str, ha: str = "left", va: str = "top") -> None:
        self._axes.text(x, y, text, transform=self._inches(0), color=INK, size=11, ha=ha, va=va)


def _mark_limit(strip: Axes, limit: float, *, is_wide: bool) -> None:
    (strip.axvline if is_wide else strip.axhline)(limit, -0.3, 1, c="k", lw=2, clip_on=False)
    if is_wide:
        strip.text(
            limit, 1.1, "limit", transform=strip.get_xaxis_transform(), ha="center", va="bottom"
        )
    else:
        where = strip.get_yaxis_transform()
        strip.text(-0.25, limit, "limit", transform=where, ha="right", va="top", rotation=90)


def extremes(scale: ColourScale, limits: Sequence[float]) -> str:
    """The true range of a field in words, since its colours may not span it."""
    if np.isnan(scale.least):
        return "no values"
    rounding = 1e-13 * max(abs(scale.least), abs(scale.greatest))
    least, greatest = (end * (abs(end) > rounding) for end in (scale.least, scale.greatest))
    digits = next((n for n in range(4, 17) if number(least, n) != number(greatest, n)), 4)
    words = f"from {number(least, digits)} to {number(greatest, digits)}"
    if scale.constant is not None:
        spread = max(scale.greatest - scale.constant, scale.constant - scale.least)
        words = f"{number(scale.constant, 6)} throughout"
        words += f", to within {number(spread, 2)}" if spread else ""
    elif any(scale.clipped):
        words += " (the scale is clipped)"
    return words + "".join(f"; limit {number(limit, 6)}" for limit in limits)


def number(value: float, digits: int = 10) -> str:
    """A label that is whole in itself, with large and small powers of ten in threes."""
    if value == 0 or 1e-4 <= abs(value) < 1e5:
        return _plain(value, digits)
    power = 3 * int(np.log10(abs(value)) // 3)
    return f"{_plain(value / 10.0**power, digits)}×10{str(power).translate(_SUPERSCRIPTS)}"


def _plain(value: float, digits: int) -> str:
    text = np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")
    return text.replace("-", "−")
