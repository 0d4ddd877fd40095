"""What a run has done so far, and the Result that this makes."""

import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict

from pdeopt.core.model import Model
from pdeopt.driver.convergence import Design
from pdeopt.driver.ending import Ending, Tolerance
from pdeopt.driver.result import Record, Result
from pdeopt.driver.staging import early_stage
from pdeopt.driver.state import Totals
from pdeopt.linalg import stopwatch


class Log:
    """The records, the work and the time, with those before a run was taken up again."""

    def __init__(self, model: Model, earlier: Totals) -> None:
        self._rows = list(earlier.history)
        self.history = [Record(**row) for row in self._rows]
        self._model, self._earlier, self._counted = model, earlier, Counter(earlier.counts)
        spent = self.history[-1].seconds if self.history else sum(earlier.timings.values())
        self._began = time.perf_counter() - spent
        self._readings = stopwatch.readings()

    @property
    def seconds(self) -> float:
        """Rank 0's clock serves all, so that they hold one history. Collective."""
        return float(self._model.bounds.layout.comm.bcast(time.perf_counter() - self._began))

    @property
    def counts(self) -> dict[str, int]:
        """The solves, factorizations and products."""
        return {name: n + self._counted[name] for name, n in vars(self._model.counts).items()}

    @property
    def timings(self) -> dict[str, float]:
        """The seconds for each kind of work."""
        spent = dict(self._earlier.timings)
        for name, seconds in stopwatch.readings().items():
            spent[name] = spent.get(name, 0.0) + seconds - self._readings.get(name, 0.0)
        spent = {name: seconds for name, seconds in spent.items() if seconds and name != "other"}
        elapsed = time.perf_counter() - self._began
        return spent | {"other": max(elapsed - sum(spent.values()), 0.0)}

    def add(self, design: Design, details: Mapping[str, float]) -> None:
        """Record an iteration."""
        figures = design.objective, design.residuals.optimality, design.residuals.infeasibility
        self.history.append(Record(len(self.history), *figures, self.seconds, details))
        self._rows.append(asdict(self.history[-1]))

    @property
    def totals(self) -> Totals:
        """All of it, for a checkpoint."""
        return Totals(self._rows, self.counts, self.timings)

    def move_to(self, model: Model) -> None:
        """Go on with the problem on another mesh."""
        self._counted, self._model = Counter(self.counts), model

    def result(self, design: Design, ending: Ending, method: str, tol: Tolerance) -> Result:
        """That of a run which ends at this design. Collective."""
        return Result(
            status=ending.status,
            message=ending.message(design.residuals, tol) + early_stage(self._model, design.stage),
            method=method,
            objective=design.objective,
            optimality=design.residuals.optimality,
            infeasibility=design.residuals.infeasibility,
            tol=tol.value,
            iterations=max(len(self.history) - 1, 0),
            seconds=self.seconds,
            counts=self.counts,
            timings=self.timings,
            x=design.x,
            multipliers=self._model.per_constraint(design.multipliers),
            history=self.history,
        )
