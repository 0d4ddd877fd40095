"""Tracing a NaN or an infinity in an assembled form to the cells that it comes from."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from pdeopt.backend.fenicsx.meshes import cell_coordinates, cell_count, mesh_of_domain, owned_cells
from pdeopt.backend.fenicsx.spaces import array_of, cell_dofs, given_name, sum_over_ranks
from pdeopt.core.errors import SINGULAR_OPERATIONS, NotFiniteError
from pdeopt.fem.assembly import Compiler, VectorForm
from pdeopt.fem.partials import Unknown
from pdeopt.linalg.layout import Array, Indices, Layout

_ORDERS = "{}", "the derivative of {}", "the second derivative of {}"
_HUGE = 1e308


class FiniteCheck:
    """Checks the forms of one problem, at the Functions' present values. Collective.

    Args:
        layout: Any that the problem's ranks share.
        labels: What a message calls each unknown Function.
        inverse_volume: The factor that marks a term which only spreads a number over the mesh.
        compiler: Compiles one more form for each that fails.
    """

    def __init__(
        self,
        layout: Layout,
        labels: Mapping[fem.Function, str],
        inverse_volume: fem.Constant,
        compiler: Compiler,
    ) -> None:
        self._layout, self._labels = layout, labels
        self._inverse_volume, self._compiler = inverse_volume, compiler
        self._by_cell: dict[ufl.Form, list[tuple[fem.Function, VectorForm]]] = {}

    def require_finite(
        self,
        name: str,
        state: Unknown | None,
        values: Array | float,
        form: ufl.Form,
        by: Sequence[Unknown] = (),
    ) -> None:
        """Raise NotFiniteError unless the values are finite.

        Args:
            name: What a message calls the quantity.
            state: The one whose equation the quantity is, if any.
            values: What the form has given.
            form: The quantity or a derivative of it.
            by: The unknowns that it is the derivative by.
        """
        if self._layout.finite(values):
            return
        what = _ORDERS[len(by)].format(name)
        if by:
            what += " by " + " and ".join(dict.fromkeys(self._labels[u.function] for u in by))
        place, mesh, cells = self._place(form, [*by, state] if state else by)
        remedy = self._input_at_fault(form, mesh, cells) or f"look for {SINGULAR_OPERATIONS}"
        raise NotFiniteError(f"{what} is NaN or infinite{place}; {remedy}")

    def _place(
        self, form: ufl.Form, arguments: Sequence[Unknown]
    ) -> tuple[str, Mesh | None, Indices]:
        """Where the form is not finite: in words, and as this rank's cells of a mesh."""
        if form not in self._by_cell:
            self._by_cell[form] = self._cellwise(form)
        for shares, assemble in self._by_cell[form]:
            mesh = shares.function_space.mesh
            shares.x.array[:] = assemble()
            sum_over_ranks(shares)
            cells = owned_cells(mesh)
            cells = cells[_in_cells(shares, shares.x.array != 0, cells).any(axis=1)]
            for unknown in arguments:  # A cell does no harm if conditions fix all its values.
                if _lies_on(unknown.function, mesh):
                    is_free = np.any([s.indices >= 0 for s in unknown.sources.values()], axis=0)
                    cells = cells[_in_cells(unknown.function, is_free, cells).any(axis=1)]
            if self._layout.any(len(cells) > 0):
                return _described(mesh, cells), mesh, cells
        is_outside = self._inverse_volume in form.constants()
        return ", outside the integrands" * is_outside, None, np.zeros(0, int)

    def _cellwise(self, form: ufl.Form) -> list[tuple[fem.Function, VectorForm]]:
        """For each mesh, a form that is not zero in the cells where an integrand is not finite.

        Zero stands in for each argument, which turns an infinite coefficient into NaN.
        """
        zeros = {each: fem.Function(each.ufl_function_space()) for each in form.arguments()}
        parts = []
        for domain, at_vertices in product(form.ufl_domains(), (False, True)):
            mesh = mesh_of_domain(domain)
            space = fem.functionspace(mesh, ("Lagrange", 1) if at_vertices else ("DG", 0))
            test = ufl.TestFunction(space)
            terms = [
                term.reconstruct(
                    ufl.conditional(abs(ufl.replace(term.integrand(), zeros)) < _HUGE, 0.0, 1.0)
                    * (ufl.avg(test) if term.integral_type() == "interior_facet" else test)
                )
                for term in form.integrals()
                if term.ufl_domain() is domain
                and (term.integral_type() == "vertex") == at_vertices
                and self._inverse_volume not in ufl.Form([term]).constants()
            ]
            if terms:
                parts.append((fem.Function(space), VectorForm(ufl.Form(terms), self._compiler)))
        return parts

    def _input_at_fault(self, form: ufl.Form, mesh: Mesh | None, cells: Indices) -> str | None:
        for datum in (*form.constants(), *form.coefficients()):
            values, is_function = array_of(datum), isinstance(datum, fem.Function)
            if is_function and mesh and _lies_on(datum, mesh):
                values = _in_cells(datum, values, cells)
            if self._layout.finite(values):
                continue
            if is_function and datum in self._labels:
                return f"{self._labels[datum]}, or a boundary value of it, is not finite there"
            kind = "Function" if is_function else "Constant"
            name = given_name(datum)
            culprit = f"a {kind}" if name is None else f"the {kind} '{name}'"
            return f"{culprit} in it holds such a value, so give that finite ones"
        return None


def _lies_on(function: fem.Function, mesh: Mesh) -> bool:
    return function.function_space.mesh.ufl_domain() is mesh.ufl_domain()


def _in_cells(function: fem.Function, values: NDArray[Any], cells: Indices) -> NDArray[Any]:
    """A row for each cell, from values at the Function's local degrees of freedom."""
    dofs = cell_dofs(function.function_space, cells)
    return values[dofs.reshape(len(cells), dofs.shape[1] * dofs.shape[2])]


def _described(mesh: Mesh, cells: Indices) -> str:
    """Say where some cells are, in the same words on any number of ranks."""
    comm, corners = mesh.comm, cell_coordinates(mesh, cells)
    count, total = comm.allreduce(len(cells)), cell_count(mesh)
    midpoints = np.sort(corners, axis=1).mean(axis=1).tolist()
    first = min(filter(None, comm.allgather(min(midpoints, default=None))))
    point = ", ".join(f"{coordinate:.6g}" for coordinate in first)
    if count == 1:
        return f" in the cell at ({point})"
    return f" in {count:,} of the {total:,} cells, such as the one at ({point})"
