"""When a trust-region step is accepted, and what becomes of the radius, in every method."""

ACCEPTABLE = 1e-4  # The least share of the predicted decrease that a step must achieve.
_POOR, GOOD = 0.25, 0.75


def next_radius(radius: float, length: float, ratio: float) -> float:
    """The radius after a step of some length that achieved `ratio` of its predicted decrease."""
    if not ratio >= ACCEPTABLE:
        return length / 4
    if ratio < _POOR:
        return length / 2
    return radius if ratio < GOOD else max(radius, 2.5 * length)


def is_on_boundary(length: float, radius: float) -> bool:
    """Whether a step of this length ends on the boundary of the region."""
    return bool(length > 0.99 * radius)
