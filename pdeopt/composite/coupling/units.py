"""The typical sizes of an IDF problem, which are those of the same problem under MDF."""

from typing import cast

import numpy as np

from pdeopt.composite.coupling.idf import Idf
from pdeopt.composite.coupling.mdf import Mdf
from pdeopt.core.point import Point
from pdeopt.core.units import Units
from pdeopt.linalg.layout import Array

_ROUGH = 1e-3


def starting_units(point: Point, control: Array | None = None) -> Units:
    """Measure any problem at a start, for these sizes of the control if any. Collective.

    Under IDF the design acts on one discipline at a time, which says little of its true effect. So
    the probes go through the linearised couplings, and y takes its size from its response.
    """
    if point.model.coupling_slopes is None:
        return Units.at_start(point, control)
    idf = cast(Idf, point.model)
    (x, y), box = idf.split(point.x), idf.network.couplings
    coupled = Point(Mdf(idf, "newton", _ROUGH), x, np.concatenate([point.u, y]))
    units = Units.at_start(coupled, None if control is None else idf.split(control)[0])

    response = coupled.sensitivity.tangent(units.control * idf.network.design.is_free)
    sizes = box.units(y, response[len(point.u) :])
    control, constraints, slopes = (
        np.concatenate([each, sizes]) for each in (units.control, units.constraints, units.slopes)
    )
    return Units(control, units.variation, constraints, slopes)
