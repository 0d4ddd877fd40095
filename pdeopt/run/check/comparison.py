"""The verdict on a design, from two analyses of it."""

from dataclasses import dataclass

from pdeopt.core.checks.finer import ALLOWANCE, Check, CheckedConstraint, CheckedObjective
from pdeopt.run.check.analysis import Analysis, Worst

_KEPT = 0.5  # A design must keep this share of its gain.
_NO_GAIN = 1e-4  # A smaller share of the objective is no gain to keep.


@dataclass(frozen=True)
class Gain:
    """How much lower the objective is than at the start, in each of the two analyses."""

    seen: float
    checked: float

    def is_lost(self, objective: float) -> bool:
        """Whether there was one to speak of, and most of it is gone."""
        return self.seen > _NO_GAIN * abs(objective) and self.checked < _KEPT * self.seen


def compare(seen: Analysis, checked: Analysis, gain: Gain | None = None) -> Check:
    """Hold the analysis that a design was made with against a finer one.

    Args:
        seen: The first.
        checked: The second, with the same constraints in the same order.
        gain: The objective's, if it is known. A value alone cannot be at fault: the two analyses
            may differ by as much for any design.
    """
    rows = list(map(_row, seen.constraints, checked.constraints))
    pairs = zip(rows, seen.constraints, strict=True)
    broken = [(row, _holds(before)) for row, before in pairs if not row.holds]
    exploits = [_breach(row) for row, has_held in broken if has_held]
    if gain is not None and gain.is_lost(seen.objective):
        change = "falls" if gain.checked >= 0 else "rises"
        exploits.append(
            f"the objective {change} by {abs(gain.checked):.4g} from the start, where the "
            f"optimizer saw it fall by {gain.seen:.4g}"
        )
    sentences = []
    if exploits:
        sentences.append(
            f"The design exploits its mesh: in the finer analysis, {'; '.join(exploits)}."
        )
    if others := [_breach(row) for row, has_held in broken if not has_held]:
        sentences.append(f"The design misses a limit in both analyses: {'; '.join(others)}.")
    return Check(
        analysis=f"{checked.description}, against {seen.description}",
        states=checked.states,
        objective=CheckedObjective(seen.objective, checked.objective),
        constraints=tuple(rows),
        holds=not sentences,
        message=" ".join(sentences) or _approval(seen, checked),
    )


def _holds(constraint: Worst) -> bool:
    return not constraint.excess > ALLOWANCE


def _row(seen: Worst, checked: Worst) -> CheckedConstraint:
    return CheckedConstraint(
        name=seen.name,
        limit=checked.limit,
        seen=seen.value,
        checked=checked.value,
        excess=checked.excess,
        where=checked.where,
        case=checked.case,
        holds=_holds(checked),
    )


def _breach(row: CheckedConstraint) -> str:
    value = f"{row.name} is {row.checked:.4g} {row.place}".rstrip()
    return f"{value} against a limit of {row.limit:.4g}, where the optimizer saw {row.seen:.4g}"


def _approval(seen: Analysis, checked: Analysis) -> str:
    limits = f"every constraint holds within {ALLOWANCE:.0%}, and " if checked.constraints else ""
    return (
        f"In the finer analysis, {limits}the objective is {checked.objective:.6g}, where the "
        f"optimizer saw {seen.objective:.6g}."
    )
