"""What a run asks of the program that draws."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

type Values = NDArray[np.floating[Any]]


class Noise(NamedTuple):
    """Differences below the larger of these two mean nothing.

    Attributes:
        relative: A share of the values' size.
        absolute: An amount in their units.
    """

    relative: float = 1e-8
    absolute: float = 0.0


class Mark(NamedTuple):
    """A support or a load on a picture of the mesh.

    Attributes:
        label: Its short name, which stands beside it.
        caption: What the legend says of it.
        is_load: Whether it is a load.
        outlines: The corners of its points, segments or faces, by entity.
        arrows: For each its point, its vector, and the way out of the body there.
    """

    label: str
    caption: str
    is_load: bool
    outlines: Values
    arrows: Values


@dataclass(frozen=True)
class Style:
    """How to draw a file.

    Attributes:
        kind: A "field" in colours; a "density", black for 1 and white for 0; the "body" within a
            closed surface; the "mesh" itself; or a displacement, as the "deformed" body.
        noise: That of a field.
        limits: The finite ones that a field is held to.
        is_linear: Whether a field's colours must never be logarithmic.
        marks: Those on a mesh.
        window: The lower and the upper corner of all that is to be seen of a plane mesh.
        magnification: That of a displacement.
    """

    kind: Literal["field", "density", "body", "mesh", "deformed"] = "field"
    noise: Noise = Noise()  # noqa: RUF009
    limits: tuple[float, ...] = ()
    is_linear: bool = False
    marks: tuple[Mark, ...] = ()
    window: Values | None = None
    magnification: float = 1.0


class Job(NamedTuple):
    """One picture.

    Attributes:
        title: What stands above it.
        style: How to draw it.
        source: An STL file, or a VTK file whose arrays are named "part", or "part[0]" and so on.
            An array "solid" beside them says where there is a body to draw.
        draft: Where it may be written until it is whole.
    """

    title: str
    style: Style
    source: Path
    draft: Path
