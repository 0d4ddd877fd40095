"""Where the Dirichlet conditions hold a state, and in which of its components."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from pdeopt.backend.fenicsx.conditions import boundary_data, fixed_dofs
from pdeopt.backend.fenicsx.meshes import local_count
from pdeopt.backend.fenicsx.spaces import cell_dofs, local_size, owned, sum_over_ranks
from pdeopt.fem.changes import is_among
from pdeopt.fem.states import State
from pdeopt.fem.survey.places import Place, Places
from pdeopt.fem.survey.unknowns import Field
from pdeopt.linalg.layout import Array, Indices, Mask


@dataclass(frozen=True)
class Support:
    """A place at which a field is given.

    Attributes:
        field: The field's name.
        place: The place.
        components: Those that are given, such as "x" and "z". Empty if all are.
        values: The least and the greatest that any of them takes.
        is_controlled: Whether the values are a control's.
    """

    field: str
    place: Place
    components: tuple[str, ...]
    values: tuple[float, float]
    is_controlled: bool


@dataclass
class _Held:
    """What one or more conditions set on the same nodes, by local node and component."""

    is_set: Mask
    values: Array
    is_controlled: bool

    @property
    def nodes(self) -> Mask:
        return self.is_set.any(axis=1)


def supports_of(
    pde: State, fields: Sequence[Field], controls: Sequence[Array], places: Places
) -> Iterator[Support]:
    """Those of a state, given views of the controls' values. Collective."""
    for field in fields if pde.dirichlet.bcs else ():
        nodes = _Nodes(pde.function.function_space, field, places)
        conditions: list[_Held] = []
        for bc in pde.dirichlet.bcs:
            held = nodes.held_by(bc, controls)
            same = (each for each in conditions if not places.count(each.nodes != held.nodes))
            if earlier := next(same, None):
                earlier.values[held.is_set] = held.values[held.is_set]
                earlier.is_set |= held.is_set
                earlier.is_controlled |= held.is_controlled
            elif places.count(held.nodes):
                conditions.append(held)
        for held in conditions:
            for place, chosen in nodes.portions(held):
                yield _support(field, place, held, chosen, places)


def _support(field: Field, place: Place, held: _Held, chosen: Mask, places: Places) -> Support:
    is_set, comm = held.is_set[chosen], places.comm
    given = np.flatnonzero(comm.allreduce(is_set.sum(axis=0)))
    names = tuple("xyz"[n] if field.is_vector else str(n) for n in given)
    values = held.values[chosen][is_set]
    least = min(comm.allgather(float(values.min(initial=np.inf))))
    greatest = max(comm.allgather(float(values.max(initial=-np.inf))))
    components = names if len(given) < is_set.shape[1] else ()
    return Support(field.name, place, components, (least, greatest), held.is_controlled)


class _Nodes:
    """The local nodes of one field of a state, and the entities that they lie on. Collective."""

    def __init__(self, space: fem.FunctionSpace, field: Field, places: Places) -> None:
        element, cells = field.space.ufl_element(), np.arange(local_count(space.mesh, places.dim))
        scalar = element.sub_elements[0] if element.sub_elements else element
        dofs = cell_dofs(field.space, cells).reshape(len(cells), scalar.dim, element.block_size)
        _, first, numbers = np.unique(dofs[..., 0], return_index=True, return_inverse=True)
        self._dofs = dofs.reshape(-1, element.block_size)[first]  # by node and component
        self._of_cells, self._closures = numbers.reshape(dofs.shape[:2]), scalar.entity_closure_dofs
        self._places, self._work = places, fem.Function(space)

    def held_by(self, bc: fem.DirichletBC, controls: Sequence[Array]) -> _Held:
        """What a condition sets."""
        work, values = self._work, np.zeros(local_size(self._work.function_space))
        bc.set(values)
        fixed = fixed_dofs(bc)
        shared = []
        for entries in (1.0, values[fixed]):
            owned(work)[:] = 0.0
            owned(work)[fixed] = entries
            work.x.scatter_forward()
            shared.append(work.x.array[self._dofs])
        values, largest = shared[1], max(self._places.comm.allgather(abs(shared[1]).max(initial=0)))
        values[abs(values) < 1e-12 * largest] = 0.0  # as at the ends of a parabolic profile
        is_controlled = self._places.comm.allreduce(is_among(boundary_data(bc), controls))
        return _Held(shared[0] > 0, values, bool(is_controlled))

    def portions(self, held: _Held) -> Iterator[tuple[Place, Mask]]:
        """The places that make up a condition, with their nodes.

        First come the named groups that it holds, then other facets, and last lone vertices.
        """
        places, left, facet = self._places, held.nodes, self._places.dim - 1
        unnamed = places.boundary()

        def taken(dim: int, chosen: Mask) -> Iterator[tuple[Place, Mask]]:
            if places.count(chosen):
                nodes = self._shared(self._on(dim)[chosen])
                left[nodes] = False
                yield places.place(dim, chosen), nodes

        # The smaller of two nested groups says more.
        sizes = {group: places.count(places.members(group)) for group in places.labels.names}
        for group in sorted(sizes, key=lambda group: (-group.dim, sizes[group])):
            members = places.members(group)
            is_held = not places.count(members & ~self._within(group.dim, held.nodes))
            is_new = unnamed if group.dim == facet else np.zeros_like(members)
            if is_held and places.count(members & (is_new | self._touching(group.dim, left))):
                unnamed = unnamed & ~members if group.dim == facet else unnamed
                yield from taken(group.dim, members)

        # An inlet and the walls beside it are often one condition.
        facets = self._within(facet, held.nodes)
        is_moved = self._touching(facet, held.values.any(axis=1)) | held.is_controlled
        yield from taken(facet, unnamed & facets & ~is_moved)
        yield from taken(facet, unnamed & facets & is_moved)
        yield from taken(facet, places.owned(facet) & facets & self._touching(facet, left))
        yield from taken(0, places.owned(0) & self._touching(0, left))
        if places.count(left & ~self._beside(held.nodes & ~left)):
            cells = places.owned(places.dim) & self._touching(places.dim, left)
            yield places.place(places.dim, cells), left

    def _on(self, dim: int) -> Indices:
        """A row for each local entity, with the nodes of its closure."""
        return self._places.rows(dim, self._of_cells, self._closures[dim])

    def _within(self, dim: int, nodes: Mask) -> Mask:
        """The entities that have nodes, and none but these."""
        return nodes[self._on(dim)].all(axis=1) & self._touching(dim, nodes)

    def _touching(self, dim: int, nodes: Mask) -> Mask:
        return nodes[self._on(dim)].any(axis=1)

    def _beside(self, nodes: Mask) -> Mask:
        """The nodes that share a cell with one of these."""
        return self._shared(self._of_cells[nodes[self._of_cells].any(axis=1)])

    def _shared(self, numbers: Indices) -> Mask:
        """The nodes that any rank gives."""
        self._work.x.array[:] = 0.0
        self._work.x.array[self._dofs[numbers.ravel(), 0]] = 1.0
        sum_over_ranks(self._work)
        return self._work.x.array[self._dofs[:, 0]] > 0
