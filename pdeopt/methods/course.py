"""The course of a run: a method's iterates, judged, through as many restarts as it takes."""

from collections.abc import Generator, Mapping
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from pdeopt.core.errors import NotFiniteError, StateSolveError
from pdeopt.core.model import Model
from pdeopt.core.point import Point
from pdeopt.core.scaled import ScaledModel
from pdeopt.core.units import Units
from pdeopt.core.verdict.unbounded import HORIZON, is_unbounded
from pdeopt.methods.ending import Ending
from pdeopt.methods.judge import Design, Judge
from pdeopt.methods.memory import Memory
from pdeopt.methods.method import Iterate, Method, OutOfIterations, Stalled
from pdeopt.methods.restart import Refinement, Start, grown, has_outgrown
from pdeopt.methods.result import Status

type Row = tuple[Design, Mapping[str, float]]

_SUSPECT = 1e3  # The growth of the control from which it may be running away.


class Unresolved(Stalled):
    """The derivatives cannot show a way on, nor that there is none. The text gives the remedy."""


class Course:
    """Its methods are collective.

    Attributes:
        memory: That of the method since its last start.
    """

    def __init__(self, model: Model, method: Method, tol: float, memory: Memory) -> None:
        self._model, self._method, self._tol, self.memory = model, method, tol, memory
        x = model.bounds.project(memory.recall("design:x", model.start))
        self._design = Design(x, memory.recall("state:u"), model.limits.layout.zeros())
        self._latest: tuple[Judge, Iterate] | None = None
        self._first_sizes = memory.recall("first:x")
        self._refinement = Refinement(tol)

    def designs(self) -> Generator[Row]:
        """The start and every accepted point, each with the method's own figures.

        Raises:
            Stalled: If there is no next one.
            StateSolveError: If it has no state.
        """
        x, u = self._design.x, self._design.u
        make = Point.solve if u is None or self._method.needs_state else Point
        point = make(self._model, x, u)  # type: ignore[arg-type]
        if self.memory.is_resumed:  # The memory fills in the sizes.
            start = Start(point, Units(x, 1.0, point.constraints, point.constraints))
        else:
            start = Start.at(point)
        while True:
            start = yield from self._leg(start)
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
            self.last_design()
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

    def _leg(self, start: Start) -> Generator[Row, None, Start]:
        """The iterates in one set of units. Returns the next start."""
        memory, units = self.memory, self.memory.keeps("units", start.units)
        if self._first_sizes is None:
            self._first_sizes = units.control
        origin, scaled = memory.recall("start:x", start.point.x), ScaledModel(start.point, units)
        judge = memory.keeps("judge", Judge(scaled, self._tol))
        point, was_final = scaled.scale_point(start.point), memory.recall("may_be_final")
        if memory.is_resumed:  # Scaling back could round an entry onto its bound.
            point = Point(scaled, memory.recall("scaled:x"), point.u)
        memory.note({"start:x": origin, "first:x": self._first_sizes})

        iterate = None
        try:
            with closing(self._method.iterates(point, self._tol, memory)) as iterates:
                for given in iterates:
                    iterate = given if was_final is None else replace(given, may_be_final=was_final)
                    was_final = None
                    memory.note({"scaled:x": iterate.point.x, "may_be_final": iterate.may_be_final})
                    design, following = judge.design(iterate), None
                    if design.verdict is None and iterate.determines_state:
                        if has_outgrown(
                            iterate.point, origin / units.control * scaled.bounds.is_free
                        ):
                            following = grown(self._solved(design), units)
                        if self._runs_away(design, following, origin):
                            design = replace(design, verdict=Status.UNBOUNDED)
                    self._design, self._latest = design, (judge, iterate)
                    yield design, iterate.details

                    if seen := judge.examination:
                        if seen.optimality.doubt and seen.optimality.residuals.meet(self._tol):
                            raise Unresolved(seen.optimality.doubt)
                        following = following or self._refinement.after(
                            scaled, seen, has_stalled=False
                        )
                    if following:
                        return following
        except (Unresolved, OutOfIterations):
            raise
        except (Stalled, StateSolveError):
            if iterate is None or self.last_design().verdict or judge.examination is None:
                raise
            if following := self._refinement.after(scaled, judge.examination, has_stalled=True):
                return following
            raise
        raise AssertionError("A method's iterates end only by an exception.")

    def _solved(self, design: Design) -> Point:
        assert design.u is not None
        return (Point.solve if self._method.needs_state else Point)(self._model, design.x, design.u)

    def _runs_away(self, design: Design, following: Start | None, origin: np.ndarray) -> bool:
        """Whether the fields that have just grown point along a ray without an end."""
        bounds = self._model.bounds
        is_far = following is not None and bounds.layout.any(
            following.units.control > _SUSPECT * self._first_sizes
        )
        if not (is_far or design.objective < -(HORIZON**2)):
            return False
        way = design.x - origin
        has_grown = bounds.sizes(way, bounds.is_free) > bounds.sizes(design.x, bounds.is_free) / 2
        with suppress(StateSolveError):
            point = Point.solve(self._model, design.x, design.u)
            units = (following or Start.at(point)).units
            return is_unbounded(point, way * has_grown, self._tol * units.constraints)
        return False
