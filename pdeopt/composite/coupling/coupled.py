"""`Coupled`: disciplines that are declared once, and solved in either architecture."""

from collections.abc import Callable, Mapping, Sequence

from pdeopt.composite.coupling.compiled import CompiledCoupled
from pdeopt.composite.coupling.wiring import Coupling
from pdeopt.core.compiled import checked_finer
from pdeopt.core.errors import ProblemError
from pdeopt.core.model import Model
from pdeopt.core.statement import Statement
from pdeopt.fem.problem import Problem


class Coupled(Statement[CompiledCoupled]):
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
        finer: As for a Problem, but it gives a Coupled. The disciplines' own are not used.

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
        finer: "Callable[[], Coupled | None] | None" = None,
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
        self.finer = checked_finer(finer)
        super().__init__(
            CompiledCoupled(self.disciplines, self.couplings, architecture, solver, tolerance)
        )
