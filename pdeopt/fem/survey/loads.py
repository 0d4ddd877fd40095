"""The loads in a state's equation, and their resultants.

A load is a term that multiplies the test function itself, and not its gradient. Inside the mesh it
must be free of the state. Testing it with a constant in each cell gives that cell's share.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags
from ufl.algorithms import extract_coefficients

from pdeopt.backend.fenicsx.meshes import geometry_nodes, local_count
from pdeopt.backend.fenicsx.spaces import (
    block_size,
    cell_nodes,
    field_numbers,
    owned,
    sum_over_ranks,
)
from pdeopt.backend.fenicsx.symbolic import Rewriter, terminals
from pdeopt.fem.assembly import VectorForm
from pdeopt.fem.forms import with_fixed_quadrature
from pdeopt.fem.functionals import Expression
from pdeopt.fem.states import State
from pdeopt.fem.survey.places import Place, Places
from pdeopt.fem.survey.unknowns import Field
from pdeopt.fem.system import FormSystem
from pdeopt.linalg.collect import collected
from pdeopt.linalg.layout import Array, Mask

# For each type of integral, the codimension of its entities. That of vertices is the mesh's.
_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "ridge": 2, "vertex": 3}
_MOST_ARROWS = 2000  # of one rank


@dataclass(frozen=True)
class Load:
    """What acts on a field in one place, at the present design and state.

    Attributes:
        field: The field's name.
        place: Where it is not zero.
        resultant: Its integral, by component. None if that is not finite.
        magnitude: The sum of the sizes of the cells' shares, in which nothing cancels.
        varies_with: "state" and "control", if its expression holds them.
        arrows: On rank 0, if it is a vector: some points, each with the load's intensity and the
            way out of the body.
    """

    field: str
    place: Place
    resultant: tuple[float, ...] | None
    magnitude: float | None
    varies_with: tuple[str, ...]
    arrows: Array


def loads_of(
    system: FormSystem, pde: State, fields: Sequence[Field], places: Places
) -> Iterator[Load]:
    """Those of a state. Collective."""
    forms = [form for form in _load_forms(pde) if form.ufl_domain() is places.mesh.ufl_domain()]
    signs = _signs(system, pde, fields) if forms else []
    for form in forms:
        first = form.integrals()[0]
        dim = max(places.dim - _CODIMENSIONS[first.integral_type()], 0)
        covered, held = _covered(first, dim, places), {*form.coefficients(), *form.constants()}
        causes = {"state": [pde.function], "control": system.controls.given}
        varies_with = tuple(name for name, each in causes.items() if not held.isdisjoint(each))
        shares, forces = _assembled(form, dim, system, places)
        for field, sign in zip(fields, signs, strict=True):
            own, by_entity = (-sign * each[:, field.components] for each in (shares, forces))
            if places.count(own != 0):
                yield _load(field, own, by_entity, dim, covered, varies_with, places)


def _load_forms(pde: State) -> list[ufl.Form]:
    """A form for each place, and apart from it one for the terms there that hold the state."""
    (test,) = pde.residual.arguments()
    terms: dict[object, list[ufl.Integral]] = defaultdict(list)
    for term in with_fixed_quadrature(pde.residual).integrals():
        is_inside = term.integral_type() in ("cell", "interior_facet")
        dropping = _Undifferentiated(test, pde.function if is_inside else None)
        integrand = dropping.rewritten(term.integrand())
        if term.integral_type() in _CODIMENSIONS and any(test == t for t in terminals(integrand)):
            has_state = pde.function in extract_coefficients(integrand)
            where = term.integral_type(), term.subdomain_id(), id(term.subdomain_data())
            terms[term.ufl_domain(), *where, has_state].append(term.reconstruct(integrand))
    return list(map(ufl.Form, terms.values()))


def _assembled(form: ufl.Form, dim: int, system: FormSystem, places: Places) -> tuple[Array, Array]:
    """This rank's shares of a form, and for each local entity those of the cells around it.

    DOLFINx integrates no discontinuous function at vertices, so there each vertex has a share.
    """
    (test,), at_vertices = form.arguments(), form.integrals()[0].integral_type() == "vertex"
    element = ("Lagrange", 1) if at_vertices else ("DG", 0)
    space = fem.functionspace(places.mesh, (*element, test.ufl_shape or None))
    form = ufl.replace(form, {test: ufl.TestFunction(space)})
    shares = fem.Function(space)
    shares.x.array[:] = VectorForm(
        system.shape.form(form) if system.shape else form, system.compiler
    )()
    sum_over_ranks(shares)

    size = block_size(space)
    by_cell = shares.x.array.reshape(-1, size)[cell_nodes(space)]
    forces = np.zeros((local_count(places.mesh, dim), size))
    if at_vertices:
        forces[places.of_cells(0)] = by_cell
    else:
        np.add.at(forces, places.of_cells(dim), by_cell)
    return owned(shares).reshape(-1, size), forces


class _Undifferentiated(Rewriter):
    """Drops the terms that hold the test function's gradient, or a state."""

    def __init__(self, test: ufl.Argument, state: fem.Function | None) -> None:
        super().__init__()
        self._test, self._state = test, state

    def coefficient(self, function: Any) -> Expression:
        return _zero(function) if function is self._state else function

    def grad(self, gradient: Any) -> Expression:
        is_dropped = any(t is self._state or self._test == t for t in terminals(gradient))
        return _zero(gradient) if is_dropped else gradient

    def expr(self, node: Any, *operands: Any) -> Expression:
        """Nothing is left of a nonlinear function of what is dropped."""
        return node if operands == node.ufl_operands else _zero(node)

    def division(self, node: Any, numerator: Any, denominator: Any) -> Expression:
        is_kept = denominator == node.ufl_operands[1]
        return self.reuse_if_untouched(node, numerator, denominator) if is_kept else _zero(node)

    def variable(self, _: Any, expression: Any, __: Any) -> Expression:
        return expression

    _linear: Callable[..., Expression] = Rewriter.reuse_if_untouched
    terminal = sum = product = indexed = index_sum = component_tensor = list_tensor = _linear
    restricted = conj = real = _linear


def _zero(like: Expression) -> Expression:
    return ufl.classes.Zero(like.ufl_shape, like.ufl_free_indices, like.ufl_index_dimensions)


def _signs(system: FormSystem, pde: State, fields: Sequence[Field]) -> list[int]:
    """For each field, 1 if its equation reads a(u, v) − L(v), and −1 if it is the negative."""
    number = system.pdes.index(pde)
    diagonal = fem.Function(pde.function.function_space)
    diagonal.x.array[:] = (
        system.equations[number].jacobians[system.state_unknowns[number]]().diagonal()
    )
    sum_over_ranks(diagonal)
    parts, _ = field_numbers(diagonal.function_space)
    traces = np.bincount(parts, np.nan_to_num(owned(diagonal)), len(fields))
    return [-1 if trace < 0 else 1 for trace in system.states.comm.allreduce(traces)]


def _covered(term: ufl.Integral, dim: int, places: Places) -> Mask:
    """The owned entities of a term's measure. Tags that are not MeshTags count as none."""
    covered, tags = places.owned(dim), term.subdomain_data()
    if term.integral_type().endswith("facet"):
        covered &= places.boundary() == (term.integral_type() == "exterior_facet")
    if term.subdomain_id() != "everywhere" and isinstance(tags, MeshTags):
        covered &= places.mask(dim, tags.find(term.subdomain_id()))
    return covered


def _load(
    field: Field,
    own: Array,
    forces: Array,
    dim: int,
    covered: Mask,
    causes: tuple[str, ...],
    places: Places,
) -> Load:
    comm = places.comm
    resultant = comm.allreduce(own.sum(axis=0))
    magnitude = comm.allreduce(float(np.linalg.norm(own, axis=1).sum()))
    resultant[abs(resultant) < 1e-12 * magnitude] = 0.0

    # A source that the optimizer has switched off in some cells still belongs to its whole region.
    loaded = covered if "control" in causes else covered & (forces != 0).any(axis=1)
    place = places.place(dim, loaded)
    if place.group is None and (name := places.name_of(dim, covered)):
        place = replace(place, group=name, words=f"{name}, where {place.words}")

    if not np.isfinite(magnitude):
        return Load(field.name, place, None, None, causes, np.zeros((0, 3, 3)))
    arrows = _arrows(forces, dim, loaded & field.is_vector, places)
    return Load(field.name, place, tuple(resultant.tolist()), magnitude, causes, arrows)


def _arrows(forces: Array, dim: int, loaded: Mask, places: Places) -> Array:
    """For some loaded entities, their middle, the load's intensity, and the way out of the body."""
    loaded = loaded & (np.cumsum(loaded) % (loaded.sum() // _MOST_ARROWS + 1) == 0)
    corners = places.corners(dim, loaded)
    neighbours = [1, 2, 3] if corners.shape[1] == dim + 1 else [1, 2, corners.shape[1] // 2]
    edges = corners[:, neighbours[:dim]] - corners[:, :1]
    sizes = np.sqrt(abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))

    cells = np.zeros(len(loaded), dtype=int)  # One that each entity belongs to.
    cells[places.of_cells(dim)] = np.arange(local_count(places.mesh, places.dim))[:, None]
    centres = places.x[geometry_nodes(places.mesh)[cells[loaded]]].mean(axis=1)
    arrows = np.zeros((len(corners), 3, 3))
    arrows[:, 0] = corners.mean(axis=1)
    arrows[:, 2] = (arrows[:, 0] - centres) * (dim < places.dim)
    arrows[:, 1, : forces.shape[1]] = forces[loaded, :3] / sizes[:, None]
    if 0 < dim < places.dim:  # Only the part across the entity points out.
        arrows[:, 2] -= (np.linalg.pinv(edges) @ edges @ arrows[:, 2, :, None])[..., 0]
    return collected(places.comm, arrows)
