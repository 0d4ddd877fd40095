"""Measures that hold no entity, over which DOLFINx integrates to zero without a word."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags
from ufl.algorithms import extract_coefficients

from pdeopt.backend.fenicsx.meshes import (
    boundary_facets,
    interior_facets,
    mesh_of_domain,
    owned_entities,
)
from pdeopt.core.errors import ProblemError
from pdeopt.linalg.layout import Indices

# For each type of integral, its measure and what that runs over.
_NAMES = {
    "cell": ("dx", "cell"),
    "exterior_facet": ("ds", "boundary facet"),
    "interior_facet": ("dS", "interior facet"),
    "ridge": ("dr", "ridge"),
    "vertex": ("dP", "vertex"),
}


def require_entities(
    forms: Iterable[ufl.Form], what: str, states: Sequence[fem.Function] = ()
) -> None:
    """Refuse a term that is integrated over nothing. Collective.

    There are two exceptions. If one of several tags is empty, as in `ds((1, 2))`, the term still
    counts, and there is a warning. And a form may be written for any mesh, with terms for the
    boundary that a closed surface lacks: such an untagged term passes, unless it is a load.

    Args:
        forms: Forms of rank 0 or 1.
        what: What a message calls them.
        states: The states, which no load holds.
    """
    for form in forms:
        terms = defaultdict(list)  # UFL makes an integral for each tag of a measure.
        for integral in form.integrals():
            terms[integral.integral_type(), integral.integrand()].append(integral)
        faults = {term: list(map(_fault, integrals)) for term, integrals in terms.items()}
        is_void = all(map(all, faults.values()))
        for term, integrals in terms.items():
            fault = next(filter(None, faults[term]), None)
            is_tagged = any(integral.subdomain_id() != "everywhere" for integral in integrals)
            if not fault or not (is_tagged or is_void or _is_load(integrals[0], states)):
                continue
            if all(faults[term]):
                raise ProblemError(f"{what} has a term that integrates to nothing: {fault}")
            _warn(f"{what} has a term with an empty tag: {fault}")


def require_region(region: ufl.Measure, mesh: Mesh, refusal: str) -> None:
    """Refuse a measure that holds no entity. It is on `mesh` if it names none. Collective."""
    measure = region if region.ufl_domain() else region.reconstruct(domain=mesh.ufl_domain())
    faults = list(map(_fault, (1 * measure).integrals()))
    if all(faults):
        raise ProblemError(f"{refusal}: {faults[0] if faults else 'it has no tag.'}")
    if fault := next(filter(None, faults), None):
        _warn(f"A region has an empty tag: {fault}")


def _warn(message: str) -> None:
    warnings.warn(message, skip_file_prefixes=(str(Path(__file__).parent),))


def _is_load(integral: ufl.Integral, states: Sequence[fem.Function]) -> bool:
    return (
        bool(states)
        and integral.integral_type() == "exterior_facet"
        and set(states).isdisjoint(extract_coefficients(integral))
    )


def _fault(integral: ufl.Integral) -> str | None:
    """Why the integral's measure holds no entity on any rank, if it holds none."""
    kind, tag, data = integral.integral_type(), integral.subdomain_id(), integral.subdomain_data()
    mesh = mesh_of_domain(integral.ufl_domain())
    if kind not in _NAMES:
        return None
    (measure, noun), top = _NAMES[kind], mesh.topology.dim
    dim = {"cell": top, "ridge": top - 2, "vertex": 0}.get(kind, top - 1)

    def anywhere(entities: Any) -> bool:
        return bool(mesh.comm.allreduce(len(entities)))

    if tag == "everywhere":
        if kind.endswith("facet") and not anywhere(_covered(mesh, kind, dim)):
            return f"the mesh has no {noun}, so {measure} is empty."
        return None
    if data is None:
        return None  # The compiler says how to give the tags.
    if not isinstance(data, MeshTags):  # pairs of a tag and its integration entities
        found = [entities for number, entities in data if number == tag and len(entities)]
        return None if anywhere(found) else f"its subdomain_data has nothing for {measure}({tag})."
    if data.dim != dim:
        return (
            f"{measure}({tag}) needs tags of dimension {dim}, but its MeshTags have dimension "
            f"{data.dim}."
        )
    tagged = data.find(tag)
    if anywhere(np.intersect1d(tagged, _covered(mesh, kind, dim))):
        return None
    if anywhere(tagged) and kind.endswith("facet"):
        other = "dS" if measure == "ds" else "ds"
        return f"no {noun} has the tag {tag}. For the facets that do, use {other}, not {measure}."
    known = sorted(set().union(*mesh.comm.allgather(np.unique(data.values).tolist())))
    listed = ", ".join(map(str, known[:20])) + ", ..." * (len(known) > 20)
    return f"{measure}({tag}) holds no {noun}. The tags that exist: {listed or 'none'}."


def _covered(mesh: Mesh, kind: str, dim: int) -> Indices:
    """The owned entities that a measure of this kind covers when it has no tag."""
    if kind == "exterior_facet":
        return boundary_facets(mesh)
    return interior_facets(mesh) if kind == "interior_facet" else owned_entities(mesh, dim)
