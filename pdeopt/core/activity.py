"""Which constraints and bounds hold a design back, in a row for each field."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pdeopt.core.box import Box
from pdeopt.core.model import Model
from pdeopt.linalg.layout import Array, Mask

_NEAR = 1e-3  # An entry is active within this share of its unit from a limit.


def field_names(limits: Box) -> list[str]:
    """For constraints that have no names. Collective."""
    count = int(limits.layout.max(1.0 + limits.groups))
    return [f"constraint {n}" for n in range(count)] if count != 1 else ["constraints"]


def activity(
    model: Model, x: Array, u: Array, multipliers: Array, units: Array, names: Sequence[str]
) -> list[dict[str, Any]]:
    """The rows. Fields of c beyond those that have names are left out. Collective."""
    limits, values, layout, rows = model.limits, model.constraints(x, u), model.limits.layout, []
    is_active = _is_active(limits, values, units)
    for number, name in enumerate(names):
        field = (limits.groups == number) & limits.is_limited
        extremes = {
            "least": -layout.max(-values[field], -np.inf),
            "greatest": layout.max(values[field], -np.inf),
            "lower": -layout.max(-limits.lower[field], -np.inf),
            "upper": layout.max(limits.upper[field], -np.inf),
            "multiplier": layout.sum(multipliers[field]),
        }
        counts = {"size": int(layout.sum(field)), "active": int(layout.sum(field & is_active))}
        figures = {key: value if np.isfinite(value) else None for key, value in extremes.items()}
        rows.append({"name": name, **counts, **figures})

    is_bounded = model.bounds.is_free & model.bounds.is_limited
    if size := int(layout.sum(is_bounded)):
        box = model.bounds
        sizes = np.maximum(abs(x), _NEAR) if box.fields is None else box.units(x)
        active = int(layout.sum(is_bounded & _is_active(box, x, sizes)))
        nothing = dict.fromkeys(("least", "greatest", "lower", "upper", "multiplier"))
        rows.append({"name": "bounds of the control", "size": size, "active": active, **nothing})
    return rows


def _is_active(box: Box, values: Array, sizes: Array) -> Mask:
    margin = _NEAR * np.minimum(sizes, box.upper - box.lower)
    return (values <= box.lower + margin) | (values >= box.upper - margin)
