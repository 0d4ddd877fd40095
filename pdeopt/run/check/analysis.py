"""One analysis of a design: its objective, and each constraint at its worst."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from pdeopt.backend.fenicsx.meshes import owned_cells
from pdeopt.composite.scenarios.compiled import CompiledScenarios
from pdeopt.core.compiled import CompiledProblem
from pdeopt.core.point import Point
from pdeopt.core.probe import Probe
from pdeopt.core.units import NEARLY_ZERO
from pdeopt.fem.compiled import CompiledForms
from pdeopt.fem.readings import Reader, Reading

_TIE = 1e-9  # Of equally bad points the lowest is named, whatever the number of ranks.

type _Cases = dict[int | None, Reading]  # A constraint in each of this rank's scenarios.


@dataclass(frozen=True)
class Worst:
    """A constraint where it is farthest beyond its limit, or nearest to it. NaN if it has none.

    Attributes:
        name: The constraint's.
        value: That of its quantity there.
        limit: Its limit there.
        excess: How far the value is beyond it, as a share of a unit.
        where: The coordinates, unless it is an Integral.
        case: The scenario, if there are any.
        terms: The unit where the limit's size is none. Zero if it is one everywhere.
    """

    name: str
    value: float = np.nan
    limit: float = np.nan
    excess: float = np.nan
    where: tuple[float, ...] | None = None
    case: int | None = None
    terms: float = 0.0


@dataclass(frozen=True)
class Analysis:
    """What one discretization finds in a design. It keeps no part of the problem alive.

    Attributes:
        description: Its cells and its degree, in words.
        states: Its degrees of freedom.
        objective: The objective's value.
        constraints: Each constraint at its worst.
        entries: The number of values that those were chosen from.
    """

    description: str
    states: int
    objective: float
    constraints: Sequence[Worst]
    entries: int = 0


def solved(problem: CompiledProblem) -> Point:
    """Solve for the state at the design that a problem holds, and leave it there. Collective."""
    model = problem.analysis_model()
    try:
        point = Point.solve(model, model.start)
    except Exception:
        model.keep(model.start, None)
        raise
    model.keep(point.x, point.u)
    return point


def analysed(problem: CompiledProblem, point: Point, like: Analysis | None = None) -> Analysis:
    """Read a problem at a point of its Model, and leave that point in it. Collective.

    Args:
        problem: The problem.
        point: The design with its state.
        like: An analysis of the same constraints, whose units are to serve here too.
    """
    point.model.keep(point.x, point.u)
    comm, constraints = problem.comm, _readings(problem, point)
    units = [
        comm.allreduce(max(reading.terms for reading in cases.values()), MPI.MAX)
        for cases in constraints
    ]
    if like is not None:
        known = [each.terms for each in like.constraints]
        units[: len(known)] = [old or new for old, new in zip(known, units, strict=False)]
    elif any(units):
        floors = _floors(point, len(units))
        units = [unit and max(unit, least) for unit, least in zip(units, floors, strict=True)]
    point.model.keep(point.x, point.u)
    names = [name.removesuffix(" minus its limit") for name in problem.constraint_names()]
    worst = [_worst(comm, *each) for each in zip(names, constraints, units, strict=True)]
    entries = comm.allreduce(
        sum(len(each.values) for cases in constraints for each in cases.values())
    )
    return Analysis(_described(problem), _states(problem, point), point.objective, worst, entries)


def _states(problem: CompiledProblem, point: Point) -> int:
    if all(isinstance(part, CompiledForms) for part in problem.parts()):
        return max(problem.cases, 1) * sum(part.sizes()["states"] for part in problem.parts())
    # Only a solve shows the size of a Model of the user's own.
    return problem.comm.allreduce(len(problem.as_analysis(point.model, point.x, point.u)[2]))


def _readings(problem: CompiledProblem, point: Point) -> list[_Cases]:
    if isinstance(problem, CompiledScenarios):
        readers = _readers(problem.forms)
        rows = {case: [read() for read in readers] for case in problem.each_case()}
        return [{case: row[n] for case, row in rows.items()} for n in range(len(readers))]
    readings: list[Reading] = []
    for part in problem.parts():
        if isinstance(part, CompiledForms):
            readings += [read() for read in _readers(part)]
        else:
            numbers = range(len(readings), len(readings) + len(part.constraint_names()))
            readings += [_plain_reading(point, number) for number in numbers]
    return [{None: reading} for reading in readings]


def _readers(forms: CompiledForms) -> list[Reader]:
    return [Reader(forms.system, each, number) for number, each in enumerate(forms.constraints)]


def _plain_reading(point: Point, number: int) -> Reading:
    """One field of c, in a Model of the user's own."""
    limits = point.model.limits
    field = (limits.groups == number) & limits.is_limited
    values, has_unit = point.constraints[field], limits.nearest(point.constraints)[field] != 0
    terms = limits.layout.max(np.abs(values)) if limits.layout.any(~has_unit) else 0.0
    nowhere = np.zeros((len(values), 0))
    return Reading(values, limits.lower[field], limits.upper[field], has_unit, terms, nowhere)


def _floors(point: Point, count: int) -> Iterator[float]:
    """A constraint whose terms all vanish at the design is measured by how much it could vary."""
    bounds, limits = point.model.bounds, point.model.limits
    sizes = bounds.sizes(point.x, bounds.is_free) * bounds.is_free
    slopes = Probe(point, sizes).constraint_slopes()
    return (NEARLY_ZERO * limits.layout.max(slopes[limits.groups == n]) for n in range(count))


def _worst(comm: MPI.Comm, name: str, cases: _Cases, terms: float) -> Worst:
    candidates = []
    for case, reading in cases.items():
        below, above = reading.lower - reading.values, reading.values - reading.upper
        limits = np.where(above >= below, reading.upper, reading.lower)
        units = np.where(reading.has_unit, np.abs(limits), terms or 1.0)
        excess = np.maximum(below, above) / units
        tied = np.flatnonzero(excess >= excess.max(initial=-np.inf) - _TIE)
        if len(tied):
            n = tied[np.lexsort([tied, *_rounded(reading.points[tied]).T[::-1]])[0]]
            value, limit, share = (float(a[n]) + 0.0 for a in (reading.values, limits, excess))
            where = tuple(reading.points[n].tolist()) or None
            candidates.append(Worst(name, value, limit, share, where, case, terms))
    candidates = [each for own in comm.allgather(candidates) for each in own]
    most = max((each.excess for each in candidates), default=-np.inf)
    return min(
        (each for each in candidates if each.excess >= most - _TIE),
        key=lambda each: (each.case or 0, *_rounded(np.array(each.where or ()))),
        default=Worst(name),
    )


def _rounded(points: np.ndarray) -> np.ndarray:
    return points.astype(np.float32)


def _described(problem: CompiledProblem) -> str:
    texts = []
    for part in problem.parts():
        if isinstance(part, CompiledForms):
            mesh = part.states[-1].function_space.mesh
            cells = mesh.comm.allreduce(len(owned_cells(mesh)))
            degree = max(state.ufl_element().embedded_superdegree for state in part.states)
            texts.append(f"{cells:,} cells of degree {degree}")
    return " and ".join(dict.fromkeys(texts)) or "a Model of your own"
