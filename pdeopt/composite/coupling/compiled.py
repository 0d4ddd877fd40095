"""Joins the compiled problems of several disciplines to an Idf or an Mdf."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse

from pdeopt.composite.coupling.mdf import Mdf
from pdeopt.composite.coupling.network import Network
from pdeopt.composite.coupling.parameters import Parameters, box_of
from pdeopt.composite.coupling.sweeps import SOLVERS
from pdeopt.composite.coupling.units import IdfWithUnits
from pdeopt.composite.coupling.variables import Part
from pdeopt.composite.coupling.wiring import Coupling, Wiring
from pdeopt.core.compiled import CompiledProblem, NamedArrays
from pdeopt.core.errors import ProblemError
from pdeopt.core.model import Model
from pdeopt.core.statement import compiled
from pdeopt.fem.compiled import CompiledForms
from pdeopt.fem.problem import Problem
from pdeopt.fem.solution import SolutionFields
from pdeopt.linalg.layout import Array

ARCHITECTURES = ("mdf", "idf")


class CompiledCoupled(CompiledProblem):
    """What stands behind `Coupled`, whose arguments it takes."""

    settings = "disciplines", "couplings", "architecture", "solver", "tolerance", "finer"

    def __init__(
        self,
        disciplines: Mapping[str, Problem | Model],
        couplings: Sequence[Coupling],
        architecture: str,
        solver: str,
        tolerance: float,
    ) -> None:
        self.disciplines, self.couplings = disciplines, couplings
        self.architecture, self.solver, self.tolerance = architecture, solver, tolerance
        self._network = self._new_network()  # That of the last run.
        self.comm = self._network.comm

    def model(self) -> Model:
        """The disciplines' Models, in the chosen architecture."""
        self._network = self._new_network()
        idf = IdfWithUnits(self._network)
        return idf if self.architecture == "idf" else Mdf(idf, self.solver, self.tolerance)

    def analysis_model(self) -> Model:
        """The disciplines must agree, whatever the architecture. The last run stays on record."""
        return Mdf(IdfWithUnits(self._new_network()), self.solver, self.tolerance)

    def as_analysis(self, model: Model, x: Array, u: Array) -> tuple[Model, Array, Array]:
        """IDF's coupling variables join the state."""
        if not isinstance(model, IdfWithUnits):
            return model, x, u
        design, couplings = model.split(x)
        return Mdf(model, self.solver, self.tolerance), design, np.concatenate([u, couplings])

    def sizes(self) -> dict[str, int]:
        """The numbers of states and of coupling variables in the last run."""
        network = self._network
        return {"states": network.state_layout.size, "couplings": network.couplings.layout.size}

    def design(self) -> list[Any]:
        """The values of the Parameters, then the disciplines' controls."""
        sources = [coupling.source for coupling in self.couplings]
        values = [source.values for source in sources if isinstance(source, Parameters)]
        return values + [control for part in self.parts() for control in part.design()]

    def hidden_designs(self) -> list[str]:
        """The disciplines that have design variables which `design` lacks: the user's Models."""
        parts = self._named_parts()
        return [
            each.name
            for each in self._network.disciplines
            if not isinstance(parts[each.name], CompiledForms)
            and each.model.bounds.layout.any((each.design.numbers >= 0) & each.model.bounds.is_free)
        ]

    def constraint_names(self) -> list[str]:
        """The disciplines' own, each after its discipline's name."""
        parts = self._named_parts().items()
        return [f"{name}: {own}" for name, part in parts for own in part.constraint_names()]

    def fields(self, multipliers: Mapping[str, Any]) -> SolutionFields | None:
        """Those of the Problems that all ranks share. A control that a state sets is no design."""
        parts, fields, inputs = self._named_parts(), [], []
        for each in self._network.disciplines:
            if isinstance(forms := parts[each.name], CompiledForms) and not each.is_replicated:
                fields.append(forms.fields(multipliers[each.name]))
                layout, is_input = forms.controls.layout, each.inputs.numbers >= 0
                pairs = zip(forms.controls.given, layout.slices, strict=True)
                inputs += [control for control, part in pairs if layout.any(is_input[part])]
        return SolutionFields.merged(fields, besides=inputs) if fields else None

    def inputs(self) -> NamedArrays:
        """The disciplines' own, and the couplings' parameters, offsets and matrices."""
        for discipline, part in self._named_parts().items():
            for name, array in part.inputs():
                yield f"{name} in the discipline '{discipline}'", array
        for coupling in self.couplings:
            if isinstance(parameters := coupling.source, Parameters):
                box = box_of(parameters)
                yield "the Parameters", parameters.values.copy()
                yield "the bounds of the Parameters", np.array([box.lower, box.upper])
            yield "a coupling's offset", np.asarray(coupling.offset, dtype=float)
            matrix = coupling.transfer
            entries = getattr(matrix, "data", None) if scipy.sparse.issparse(matrix) else matrix
            if isinstance(entries, np.ndarray) and entries.dtype != object:
                yield "a coupling's transfer", entries

    def parts(self) -> list[Part]:
        """The disciplines."""
        return list(self._named_parts().values())

    def _named_parts(self) -> dict[str, Part]:
        return {name: compiled(each) for name, each in self.disciplines.items()}

    def _new_network(self) -> Network:
        for name, choices in (("architecture", ARCHITECTURES), ("solver", SOLVERS)):
            if (given := getattr(self, name)) not in choices:
                raise ProblemError(f"{name} must be one of {', '.join(choices)}, not {given!r}.")
        if not (isinstance(self.tolerance, Real) and 0 < self.tolerance < 1):
            raise ProblemError(f"tolerance must lie between 0 and 1, not {self.tolerance!r}.")
        return Wiring(self._named_parts(), self.couplings).network()
