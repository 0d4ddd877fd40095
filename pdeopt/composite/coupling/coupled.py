"""`Coupled`: disciplines that are declared once, and solved in either architecture."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from pdeopt.composite.coupling.idf import Idf
from pdeopt.composite.coupling.mdf import Mdf
from pdeopt.composite.coupling.network import Network
from pdeopt.composite.coupling.parameters import Parameters
from pdeopt.composite.coupling.sweeps import SOLVERS
from pdeopt.composite.coupling.variables import controls_of
from pdeopt.composite.coupling.wiring import Coupling, Wiring
from pdeopt.core.activity import field_names
from pdeopt.core.errors import ProblemError
from pdeopt.core.model import Model, ModelSource
from pdeopt.fem.problem import Problem
from pdeopt.fem.solution import SolutionFields

ARCHITECTURES = ("mdf", "idf")


class Coupled(ModelSource):
    """Minimise the sum of several disciplines' objectives, subject to all their constraints.

    What a discipline takes from others is part of its control. A Function that is a state of one
    Problem and a control of another couples the two. Entries that nothing sets are the design.
    Creating it is collective. See docs/coupling.md.

    Args:
        disciplines: Problems and Models, by name. Gauss-Seidel sweeps follow their order.
        couplings: Further ways in which states or parameters set controls.
        architecture: "mdf" solves the coupled equations at each design. "idf" leaves that to the
            optimizer, as constraints.
        solver: For "mdf": "newton", "gauss-seidel" or "jacobi".
        tolerance: For "mdf": the relative change of the exchanged values at which it stops.

    Raises:
        ProblemError: If the input cannot be right.
    """

    def __init__(
        self,
        disciplines: Mapping[str, Problem | Model],
        couplings: Sequence[Coupling] = (),
        *,
        architecture: str = "mdf",
        solver: str = "newton",
        tolerance: float = 1e-12,
    ) -> None:
        if not (isinstance(disciplines, Mapping) and disciplines):
            raise ProblemError("`disciplines` must give each its name: {'heat': problem, ...}.")
        for name, each in disciplines.items():
            if not isinstance(each, Problem | Model):
                raise ProblemError(
                    f"The discipline '{name}' must be a Problem or a Model, "
                    f"not a {type(each).__name__}."
                )
        if not (
            isinstance(couplings, list | tuple) and all(isinstance(c, Coupling) for c in couplings)
        ):
            raise ProblemError("`couplings` must be a list of Coupling objects.")
        self.disciplines, self.couplings = dict(disciplines), tuple(couplings)
        self.architecture, self.solver, self.tolerance = architecture, solver, tolerance
        self._last = self._network()
        self._comm = self._last.comm

    def _model(self) -> Model:
        """A Model that starts from the present values."""
        self._last = self._network()
        idf = Idf(self._last)
        return idf if self.architecture == "idf" else Mdf(idf, self.solver, self.tolerance)

    def _network(self) -> Network:
        for name, choices in (("architecture", ARCHITECTURES), ("solver", SOLVERS)):
            if (given := getattr(self, name)) not in choices:
                raise ProblemError(f"{name} must be one of {', '.join(choices)}, not {given!r}.")
        if not (isinstance(self.tolerance, Real) and 0 < self.tolerance < 1):
            raise ProblemError(f"tolerance must lie between 0 and 1, not {self.tolerance!r}.")
        return Wiring(self.disciplines, self.couplings).network()

    def _sizes(self) -> dict[str, int]:
        """Those of the last run."""
        return {
            "states": self._last.state_layout.size,
            "couplings": self._last.couplings.layout.size,
        }

    def _design(self) -> list[Any]:
        sources = [coupling.source for coupling in self.couplings]
        problems = [each for each in self.disciplines.values() if isinstance(each, Problem)]
        parts = [source.values for source in sources if isinstance(source, Parameters)]
        return parts + [part for problem in problems for part in problem._design()]

    def _constraint_names(self) -> list[str]:
        names = []
        for name, each in self.disciplines.items():
            own = (
                each._constraint_names() if isinstance(each, Problem) else field_names(each.limits)
            )
            names += [f"{name}: {its}" for its in own]
        return names

    def _fields(self, multipliers: Mapping[str, Any]) -> SolutionFields | None:
        """Those of the Problems that all ranks share. A control that a state sets is no design."""
        parts, inputs = [], []
        for each in self._last.disciplines:
            if (
                isinstance(problem := self.disciplines[each.name], Problem)
                and not each.is_replicated
            ):
                parts.append(problem._fields(multipliers[each.name]))
                layout, is_received = problem._controls.layout, each.received.numbers >= 0
                pairs = zip(controls_of(problem), layout.slices, strict=True)
                inputs += [control for control, part in pairs if layout.any(is_received[part])]
        return SolutionFields.merged(parts, besides=inputs) if parts else None
