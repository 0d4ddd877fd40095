"""Colour scales that neither blow up noise nor spend their colours on a few outliers."""

from dataclasses import dataclass
from typing import Self

import matplotlib
import numpy as np
from matplotlib.colors import Colormap, LogNorm, Normalize

from pdeopt.io.fields.drawing.jobs import Noise, Style, Values

COLOURS = matplotlib.colormaps["viridis"].with_extremes(bad="0.85")
_ABOVE, _BELOW = "#e8392b", "#f08cf0"  # Neither is like any colour between them.
_TAIL = 0.01  # The share of the values at each end that may be outliers.
_FEWEST = 12  # values, among which one can be called an outlier
_ROUNDING = 1e-13


@dataclass(frozen=True)
class ColourScale:
    """The colours of a field.

    Attributes:
        low: Where the colours begin.
        high: Where they end.
        least: The field's true least value. NaN if it has no values.
        greatest: Its true greatest.
        constant: The one value that it has but for noise, or None if it varies.
        is_logarithmic: Whether equal ratios get equal steps in colour.
    """

    low: float
    high: float
    least: float
    greatest: float
    constant: float | None = None
    is_logarithmic: bool = False

    @classmethod
    def of(cls, values: Values, style: Style) -> Self:
        """It takes in any limit that is near, and is logarithmic for a few broad peaks."""
        values, noise = np.sort(values[np.isfinite(values)], axis=None), style.noise
        if not values.size:
            return cls(-1.0, 1.0, np.nan, np.nan, np.nan)
        least, middle, greatest = map(float, values[[0, len(values) // 2, -1]])
        if _is_noise(least, greatest, noise):
            constant = 0.0 if abs(middle) <= noise.absolute else middle
            reach = 1e3 * max(abs(least), abs(greatest)) or 1.0
            return cls(middle - reach, middle + reach, least, greatest, constant)

        low, high = _without_outliers(values, noise)
        near = [
            limit for limit in style.limits if abs(limit - (low + high) / 2) <= 2.5 * (high - low)
        ]
        low, high = min([low, *near]), max([high, *near])
        is_peaked = 0 < 10 * low <= high <= 1e6 * low and middle - low < 0.15 * (high - low)
        return cls(low, high, least, greatest, is_logarithmic=is_peaked and not style.is_linear)

    @property
    def norm(self) -> Normalize:
        """Maps the range of the colours to [0, 1]."""
        return (LogNorm if self.is_logarithmic else Normalize)(self.low, self.high)

    @property
    def clipped(self) -> tuple[bool, bool]:
        """Whether there are values below its range, and above."""
        return self.least < self.low, self.greatest > self.high

    @property
    def colours(self) -> Colormap:
        """With a colour of its own for each end that is clipped."""
        below, above = self.clipped
        return COLOURS.with_extremes(
            under=_BELOW if below else None, over=_ABOVE if above else None
        )

    def shades(self, values: Values) -> Values:
        """The values' places on the scale. An outlier's is kept from flooding its cells."""
        shades = np.ma.filled(self.norm(values.clip(self.low, self.high)), np.nan)
        return np.where(values > self.high, 1.5, np.where(values < self.low, -0.5, shades))


def _is_noise(low: float, high: float, noise: Noise) -> bool:
    return high - low <= max(noise.relative * max(abs(low), abs(high)), noise.absolute)


def _without_outliers(ordered: Values, noise: Noise) -> tuple[float, float]:
    """An end is cut off if its last hundredth of the values spans more than all the others do.

    A flat ground counts as one value, since what stands out from it is then the field.
    """
    least, middle, greatest = map(float, ordered[[0, len(ordered) // 2, -1]])
    flat = max(noise.relative * abs(middle), noise.absolute, _ROUNDING * (greatest - least))
    others = ordered[abs(ordered - middle) > flat]
    if len(others) < _FEWEST:
        return least, greatest
    tail = max(int(_TAIL * len(others)), 1)
    low, high = min(float(others[tail]), middle), max(float(others[-1 - tail]), middle)
    span = high - low
    return low if low - least > span else least, high if greatest - high > span else greatest
