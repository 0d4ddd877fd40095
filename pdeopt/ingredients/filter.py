"""The filter of Fletcher and Leyffer, "Nonlinear programming without a penalty function"."""

from dataclasses import dataclass, field

_MARGIN = 1e-5


@dataclass
class Filter:
    """Pairs (violation, objective), of which a new point must beat each in at least one entry."""

    entries: list[tuple[float, float]] = field(default_factory=list)

    def accepts(self, violation: float, objective: float) -> bool:
        """Whether no entry dominates this pair."""
        return all(improves_on(entry, violation, objective) for entry in self.entries)

    def clear(self) -> None:
        """Forget all pairs, as they were those of another objective."""
        self.entries = []

    def add(self, violation: float, objective: float) -> None:
        """Forbid this pair, and all that it dominates."""
        self.entries = [(v, f) for v, f in self.entries if v < violation or f < objective]
        self.entries.append((violation, objective))


def improves_on(entry: tuple[float, float], violation: float, objective: float) -> bool:
    """Whether a pair beats an entry by a margin, which keeps iterates from piling up at it."""
    return violation < (1 - _MARGIN) * entry[0] or objective < entry[1] - _MARGIN * entry[0]
