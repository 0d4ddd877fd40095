"""The figures that describe a mesh and the elements on it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt.backend.fenicsx.meshes import cell_count, coordinate_element
from pdeopt.fem.quality import cell_quality, tensor_cell_quality
from pdeopt.fem.survey.places import Places
from pdeopt.fem.survey.unknowns import fields_of

_QUALITIES = {
    **dict.fromkeys(("triangle", "tetrahedron"), cell_quality),
    **dict.fromkeys(("quadrilateral", "hexahedron"), tensor_cell_quality),
}
_BINS = 1000  # A histogram gives the median without collecting the cells.


def mesh_facts(places: Places, functions: Mapping[str, fem.Function]) -> dict[str, Any]:
    """A mesh's entry in result.json, with the elements of these Functions on it. Collective."""
    mesh, labels = places.mesh, places.labels
    return {
        "file": labels.file,
        "cell_type": mesh.basix_cell().name,
        "dimension": places.dim,
        "degree": coordinate_element(mesh).degree,
        "cells": cell_count(mesh),
        "vertices": places.count(places.owned(0)),
        "extent": places.extent.T.tolist(),
        "quality": _quality(places),
        "groups": [
            {
                "name": labels.names.get(group),
                "tag": int(group.tag),
                "dimension": int(group.dim),
                "entities": places.count(places.members(group)),
            }
            for group in labels.members
        ],
        "elements": {
            field.name: _element(field.space)
            for name, function in functions.items()
            if function.function_space.mesh is mesh
            for field in fields_of(name, function)
        },
    }


def _quality(places: Places) -> dict[str, float] | None:
    measure = _QUALITIES.get(places.mesh.basix_cell().name)
    if measure is None:
        return None
    with np.errstate(all="ignore"):
        quality = np.nan_to_num(measure(places.corners(places.dim, places.owned(places.dim))))
    bins = np.rint(_BINS * quality.clip(0, 1)).astype(int)
    below = np.cumsum(places.comm.allreduce(np.bincount(bins, minlength=_BINS + 1)))
    return {
        "least": min(places.comm.allgather(float(quality.min(initial=1.0)))),
        "median": int(np.searchsorted(below, below[-1] / 2)) / _BINS,
    }


def _element(space: fem.FunctionSpace) -> str:
    """Such as "Lagrange of degree 2, 3 components"."""
    element, size = space.ufl_element(), int(np.prod(space.value_shape))
    if element.is_real or element.is_quadrature:
        family = (
            "one value for the whole mesh" if element.is_real else "values at quadrature points"
        )
    else:
        name = "Lagrange" if element.family_name == "P" else element.family_name
        family = f"{'discontinuous ' * element.discontinuous}{name} of degree {element.degree}"
    return f"{family}, {size} components" if size > 1 else family
