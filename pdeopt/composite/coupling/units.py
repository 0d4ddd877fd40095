"""The typical sizes of an IDF problem, which are those of the same problem under MDF."""

from collections.abc import Sequence

import numpy as np

from pdeopt.composite.coupling.idf import Idf
from pdeopt.composite.coupling.mdf import Mdf
from pdeopt.core.abilities.wrapping import Ability
from pdeopt.core.point import Point
from pdeopt.core.units import OwnUnits, Units
from pdeopt.linalg.layout import Array

_ROUGH = 1e-3


class IdfWithUnits(Idf):
    """An Idf that is measured through its linearised couplings.

    The design acts on one discipline at a time, which says little of its true effect. So the probes
    are those of MDF, and y takes its size from its response.
    """

    def abilities(self) -> Sequence[Ability]:
        """Without coupling variables there is nothing to do differently."""
        own = [OwnUnits(self._units)] if self.network.couplings.layout.size else []
        return [*super().abilities(), *own]

    def _units(self, point: Point, control: Array | None) -> Units:
        (x, y), network = self.split(point.x), self.network
        coupled = Point(Mdf(self, "newton", _ROUGH), x, np.concatenate([point.u, y]))
        units = Units.at_start(coupled, None if control is None else self.split(control)[0])

        response = coupled.sensitivity.tangent(units.control * network.design.is_free)
        sizes = network.couplings.units(y, response[len(point.u) :])
        control, constraints, slopes = (
            np.append(each, sizes) for each in (units.control, units.constraints, units.slopes)
        )
        return Units(control, units.variation, constraints, slopes)
