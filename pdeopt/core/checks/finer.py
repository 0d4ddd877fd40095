"""What a finer analysis finds in a design."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, Self

ALLOWANCE = 0.05  # A constraint holds while it is exceeded by at most this share of its unit.


@dataclass(frozen=True)
class CheckedObjective:
    """The objective, as the optimizer saw it and as the finer analysis finds it."""

    seen: float
    checked: float


@dataclass(frozen=True, kw_only=True)
class CheckedConstraint:
    """One constraint at its worst.

    Attributes:
        name: Its name.
        limit: The limit where the finer analysis finds the worst value.
        seen: The worst value in the analysis that the design was made with.
        checked: That in the finer analysis.
        excess: How far that is beyond the limit, as a share of the limit's size. It is negative
            if there is a margin. For a limit of zero it is a share of the constraint's terms.
            All four figures are NaN if the limit is infinite everywhere.
        where: The coordinates of that value, or None for an Integral.
        case: The number of its scenario, or None if there are no scenarios.
        holds: Whether the excess is at most 5%.
    """

    name: str
    limit: float
    seen: float
    checked: float
    excess: float
    where: tuple[float, ...] | None
    case: int | None
    holds: bool

    @property
    def place(self) -> str:
        """Where the worst value lies, in words. Empty if there is nothing to say."""
        words = [] if self.case is None else [f"in scenario {self.case}"]
        if self.where is not None:
            noise = 1e-12 * max(map(abs, self.where))
            numbers = (f"{value if abs(value) > noise else 0:.4g}" for value in self.where)
            words.insert(0, f"at ({', '.join(numbers)})")
        return " ".join(words)


@dataclass(frozen=True, kw_only=True)
class Check:
    """A design under a finer analysis. Printing it gives a table.

    Attributes:
        analysis: The two analyses, in words. Empty if the check has failed.
        states: The finer analysis's degrees of freedom.
        objective: Its value in both.
        constraints: A row for each.
        holds: Whether the check was made, and has found no fault.
        message: The verdict, in words.
    """

    analysis: str
    states: int
    objective: CheckedObjective
    constraints: tuple[CheckedConstraint, ...]
    holds: bool
    message: str

    @classmethod
    def failed(cls, objective: float, reason: str) -> Self:
        """One that could not be made."""
        return cls(
            analysis="",
            states=0,
            objective=CheckedObjective(objective, math.nan),
            constraints=(),
            holds=False,
            message=f"The check has failed, so the design is unchecked: {reason.rstrip('.')}.",
        )

    def __str__(self) -> str:
        """The table, and then the verdict."""
        if not self.analysis:
            return self.message
        rows = [["", "seen", "checked", "limit", "excess", ""]]
        rows += [["objective", *map(_number, asdict(self.objective).values()), "", "", ""]]
        rows += [
            [
                c.name,
                *map(_number, (c.seen, c.checked, c.limit)),
                _number(c.excess, "+.1%"),
                c.place,
            ]
            for c in self.constraints
        ]
        width = max(len(row[0]) for row in rows)
        lines = [
            f"  {name:<{width}}{''.join(f'{cell:>13}' for cell in cells)}  {place}".rstrip()
            for name, *cells, place in rows
        ]
        return "\n".join([f"Check with {self.analysis}:", *lines, self.message])


def as_json(check: Check) -> dict[str, Any]:
    """Its entry in result.json, with None for a number that is not finite."""

    def record(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in pairs}

    return asdict(check, dict_factory=record)


def from_json(entry: Mapping[str, Any]) -> Check:
    """The reverse."""

    def numbers(row: Mapping[str, Any], *names: str) -> dict[str, float]:
        return {name: math.nan if row[name] is None else float(row[name]) for name in names}

    constraints = (
        CheckedConstraint(
            name=row["name"],
            **numbers(row, "limit", "seen", "checked", "excess"),
            where=row["where"] and tuple(row["where"]),
            case=row["case"],
            holds=row["holds"],
        )
        for row in entry["constraints"]
    )
    return Check(
        objective=CheckedObjective(**numbers(entry["objective"], "seen", "checked")),
        constraints=tuple(constraints),
        **{name: entry[name] for name in ("analysis", "states", "holds", "message")},
    )


def _number(value: float, style: str = ".6g") -> str:
    return "none" if math.isnan(value) else format(value, style)
