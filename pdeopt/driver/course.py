"""The course of a run: a method's iterates, judged, through as many restarts as it takes."""

from collections.abc import Generator, Mapping
from contextlib import closing, suppress
from dataclasses import replace

from pdeopt.core.errors import NotFiniteError, StateSolveError
from pdeopt.core.method import Iterate, Method, OutOfIterations, Stalled
from pdeopt.core.model import Model
from pdeopt.core.point import Point
from pdeopt.core.records import Memory
from pdeopt.core.scaled import ScaledModel
from pdeopt.core.units import Units
from pdeopt.core.verdict.unbounded import HORIZON, is_unbounded
from pdeopt.driver.convergence import Design, Judge, has_shrunk
from pdeopt.driver.ending import Ending
from pdeopt.driver.restart import Refinement, Start, grown, retreat
from pdeopt.driver.result import Status
from pdeopt.linalg.layout import Array

type Row = tuple[Design, Mapping[str, float]]

_SUSPECT = 1e3  # The growth of the control from which it may be running away.
_FIRST_STEPS, _MOST_RETREATS = 5, 2  # Those that may leap onto a plateau, and how often.


class Course:
    """Runs a method from one start after another, each in its own units. Collective.

    Attributes:
        memory: That of the method since its last start.
    """

    def __init__(self, model: Model, method: Method, tol: float, memory: Memory) -> None:
        self._model, self._method, self._tol, self.memory = model, method, tol, memory
        x = model.bounds.project(memory.recall("design:x", model.start))
        self._design = Design(x, memory.recall("state:u"), model.limits.layout.zeros())
        self._latest: tuple[Judge, Iterate] | None = None
        self._first_sizes = memory.recall("first:x")
        self._refinement, self._retreats = Refinement(tol), 0

    def designs(self) -> Generator[Row]:
        """The start and every accepted point, each with the method's own figures.

        Raises:
            Stalled: If there is no next one.
            StateSolveError: If it has no state.
        """
        point = self._point(self._design)
        if self.memory.is_resumed:  # The memory fills in the sizes.
            start = Start(point, Units(point.x, 1.0, point.constraints, point.constraints))
        else:
            start = Start.at(point)
        while True:
            scaled = ScaledModel(start.point, self.memory.keeps("units", start.units))
            judge = self.memory.keeps("judge", Judge(scaled, self._tol))
            try:
                start = yield from self._leg(start, scaled, judge)
            except OutOfIterations:
                raise
            except (Stalled, StateSolveError) as reason:
                if isinstance(reason, Stalled) and self._latest:
                    self._drop_suspicion()
                seen = None if self.last_design().verdict else judge.examination
                if not (seen and (other := self._refinement.after(scaled, seen, None))):
                    raise
                start = other
            self.memory = Memory()

    def last_design(self) -> Design:
        """The last one, examined if it has a true state."""
        if self._latest and self._design.verdict is None:
            judge, iterate = self._latest
            with suppress(StateSolveError):
                self._design = judge.design(iterate, is_last=True)
        return self._design

    def ending(self, reason: Stalled | StateSolveError) -> Ending:
        """What it means for the user that `designs` has raised this."""
        if isinstance(reason, OutOfIterations):
            return Ending(Status.ITERATION_LIMIT, str(reason))
        if self._latest:
            judge, iterate = self._latest
            if judge.examination and (doubt := judge.examination.optimality.doubt):
                return Ending(Status.STALLED, doubt)
            if isinstance(reason, Stalled) and iterate.determines_state:
                reason = judge.obstacle(iterate) or reason
        if isinstance(reason, Stalled):
            advice = (
                "If these figures are small, tol asks for more than rounding allows. If not, test "
                "the derivatives with taylor_test"
            )
            return Ending(Status.STALLED, f"{reason}. {advice}")
        what = "The run" if isinstance(reason, NotFiniteError) else "The state equation"
        where = "beyond the last accepted design" if self._latest else "at the start"
        return Ending(Status.STATE_FAILED, f"{what} failed {where}: {reason}")

    def _leg(self, start: Start, scaled: ScaledModel, judge: Judge) -> Generator[Row, None, Start]:
        """The iterates in one set of units. Returns the next start."""
        origin, first = (
            self.memory.recall("start:x", start.point.x),
            scaled.scale_point(start.point),
        )
        if self._first_sizes is None:
            self._first_sizes = start.units.control
        self.memory.note({"start:x": origin, "first:x": self._first_sizes})
        with closing(self._iterates(first)) as iterates:
            for steps, iterate in enumerate(iterates):
                design, larger = judge.design(iterate), None
                if design.verdict is None and iterate.determines_state:
                    may_retreat = steps <= _FIRST_STEPS and self._retreats < _MOST_RETREATS
                    if may_retreat and (smaller := retreat(scaled, first, iterate)) is not None:
                        self._retreats += 1
                        return Start.at(start.point, smaller)
                    larger = grown(scaled, design.x, origin)
                    if self._runs_away(design, larger, origin):
                        design = replace(design, verdict=Status.UNBOUNDED)
                self._design, self._latest = design, (judge, iterate)
                yield design, iterate.details

                if larger is not None:
                    return Start.at(self._point(design), larger).after(start.units)
                if other := self._after_failed_test(scaled, judge, iterate, steps):
                    return other
        raise AssertionError("A method's iterates end only by an exception.")

    def _after_failed_test(
        self, scaled: ScaledModel, judge: Judge, iterate: Iterate, steps: int
    ) -> Start | None:
        """A start in better units, if the latest design has shown the need for one."""
        is_met = self._design.residuals.meet(self._tol)
        if (seen := judge.examination) is None:
            is_flattered = is_met and not iterate.determines_state and has_shrunk(iterate.point)
            return Start.at(self._point(self._design)) if is_flattered else None
        if is_met and seen.optimality.doubt:
            raise Stalled(seen.optimality.doubt)
        return self._refinement.after(scaled, seen, steps)

    def _drop_suspicion(self) -> None:
        """A method that has stalled at a suspected saddle point has found no way down from it."""
        assert self._latest is not None
        judge, iterate = self._latest
        if not iterate.may_be_final:
            self._latest = judge, replace(iterate, may_be_final=True)

    def _iterates(self, start: Point) -> Generator[Iterate]:
        """The method's, from a scaled start or from where its memory left off."""
        memory, was_final = self.memory, self.memory.recall("may_be_final")
        if memory.is_resumed:  # Scaling back could round an entry onto its bound.
            start = Point(start.model, memory.recall("scaled:x"), start.u)
        with closing(self._method.iterates(start, self._tol, memory)) as iterates:
            for given in iterates:
                iterate = given if was_final is None else replace(given, may_be_final=was_final)
                was_final = None
                memory.note({"scaled:x": iterate.point.x, "may_be_final": iterate.may_be_final})
                yield iterate

    def _point(self, design: Design) -> Point:
        """A design as a point for the method to start from."""
        if design.u is None or self._method.needs_state:
            return Point.solve(self._model, design.x, design.u)
        return Point(self._model, design.x, design.u)

    def _runs_away(self, design: Design, sizes: Array | None, origin: Array) -> bool:
        """Whether the fields that have just grown point along a ray without an end."""
        bounds = self._model.bounds
        is_far = sizes is not None and bounds.layout.any(sizes > _SUSPECT * self._first_sizes)
        if not (is_far or design.objective < -(HORIZON**2)):
            return False
        way = design.x - origin
        has_grown = bounds.sizes(way, bounds.is_free) > bounds.sizes(design.x, bounds.is_free) / 2
        with suppress(StateSolveError):
            return is_unbounded(
                Point.solve(self._model, design.x, design.u), way * has_grown, self._tol
            )
        return False
