"""The cards of a Nastran deck, in small, large or free fields, and its coordinate systems."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from pdeopt.core.errors import ProblemError
from pdeopt.io.mesh.data import Points
from pdeopt.io.mesh.foreign.deck import damaged

type Card = list[str]
"""A card's name and its fields, with those of its continuation lines."""


def cards_of(lines: list[str]) -> Iterator[Card]:
    """The cards up to ENDDATA. Each line adds eight fields, or four large ones."""
    card: Card = []
    for text in lines:
        if not (line := text.partition("$")[0].rstrip().upper().expandtabs(8)):
            continue
        head, *fields = line.split(",") if "," in line else [line[:8]]
        count = 4 if "*" in head else 8
        if "," not in line:
            width = 64 // count
            fields = [line[start : start + width] for start in range(8, 72, width)]
        elif len(fields) == count + 1 and not re.fullmatch(r"\s*-?[\d.].*", fields[-1]):
            fields.pop()  # It only marks the continuation.
        head = head.strip()
        if head[:1].isalpha():
            if card:
                yield card
            if head.startswith("ENDDATA"):
                return
            card = [head.rstrip("*_ ")]  # meshio marks quadratic solids with an underscore.
        elif head[:1] not in ("", "+", "*"):
            raise damaged("it", f"the line {text!r} neither begins nor continues a card")
        card += [field.strip() for field in fields] + [""] * (-len(fields) % count)
    if card:
        yield card


def real(text: str) -> float:
    """A number, whose exponent may go without its E, as in 1.5-3. A blank is zero."""
    try:
        return float(text or 0)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])(?=[+-])", "E", text.replace("D", "E").replace(" ", "")))


def listed(fields: list[str]) -> Iterator[range]:
    """The numbers in fields such as 1, 4, THRU, 9."""
    texts, previous = iter(filter(None, fields)), 0
    for text in texts:
        first = previous + 1 if text == "THRU" else int(text)
        previous = int(next(texts, "")) if text == "THRU" else first
        yield range(first, previous + 1)


def in_basic(x: Points, system: int, systems: Mapping[int, Card]) -> Points:
    """The Cartesian coordinates of points that are given in one of the deck's systems."""
    if not system:
        return x
    if system not in systems:
        raise ProblemError(
            f"its grid points use the coordinate system {system}, which no CORD2R, CORD2C or "
            "CORD2S card defines. Export them in the basic system."
        )
    name, _, reference, *fields = systems[system]
    others = {number: card for number, card in systems.items() if number != system}
    given = np.reshape([real(text) for text in fields[:9]], (3, 3))
    origin, on_z, in_xz = in_basic(given, int(reference or 0), others)
    normal = np.cross(on_z - origin, in_xz - origin)
    axes = np.array([np.cross(normal, on_z - origin), normal, on_z - origin])
    if not axes.any(axis=1).all():
        raise ProblemError(f"the three points of its coordinate system {system} lie on a line.")
    r, theta, phi = x[:, 0], np.radians(x[:, 1]), np.radians(x[:, 2])
    local = {
        "CORD2R": x.T,
        "CORD2C": [r * np.cos(theta), r * np.sin(theta), x[:, 2]],
        "CORD2S": r * [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)],
    }[name]
    return origin + np.transpose(local) @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
