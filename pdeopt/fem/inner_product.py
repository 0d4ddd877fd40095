"""Where a control acts, and the inner product that lives there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from ufl.algorithms import extract_coefficients, extract_type

from pdeopt.backend.fenicsx.spaces import block_size, cell_nodes, owned, owned_size, sum_over_ranks
from pdeopt.core.errors import ProblemError
from pdeopt.fem.assembly import Compiler, MatrixForm, ScalarForm
from pdeopt.fem.controls import same_space
from pdeopt.fem.forms import measure_of
from pdeopt.fem.functionals import Expression, require_rank
from pdeopt.fem.partials import Unknown
from pdeopt.linalg.layout import Array, Mask
from pdeopt.linalg.solver import is_symmetric
from pdeopt.linalg.sparse import SparseMatrix, Term

_NEGLIGIBLE = 1e-20  # The square of a basis function that vanishes only up to rounding.

type _Operation = Callable[[Expression], Expression]


@dataclass(frozen=True)
class ControlProduct:
    """One control's part in the inner product of x. Each array is zero at the other controls.

    Attributes:
        acts: The entries that have an effect on the problem.
        free: Those of them that may change.
        matrix: The inner product of the entries that act.
        weights: Its lumped form.
    """

    acts: Mask
    free: Mask
    matrix: SparseMatrix
    weights: Array


def control_product(
    control: Unknown,
    forms: Sequence[ufl.Form],
    compiler: Compiler,
    *,
    on_boundary: Mask,
    choice: str | ufl.Form,
    region: ufl.Measure | None,
) -> ControlProduct:
    """Build the inner product over the cells and facets where a control acts. Collective.

    Args:
        control: A Function, or the uniform stand-in of a Constant.
        forms: All forms of the problem.
        compiler: Compiles the mass matrices.
        on_boundary: The entries of x that serve as Dirichlet values.
        choice: "L2", "H1" or a 2-form.
        region: A measure outside which the control keeps its values.
    """
    products = _Products(control, compiler)
    layout, space = products.layout, control.function.function_space
    on_boundary = on_boundary & products.mine
    terms = [t for f in forms for t in f.integrals() if control.function in extract_coefficients(t)]
    if space.ufl_element().is_real:
        acts = products.mine if terms else on_boundary
        return ControlProduct(acts, acts, SparseMatrix.diagonal_of(layout, 1.0 * acts), 1.0 * acts)

    masks: dict[ufl.Measure, Mask] = dict.fromkeys(map(measure_of, terms), products.mine)
    covering = [m for m in masks if (m.integral_type(), m.subdomain_id()) == ("cell", "everywhere")]
    if covering:
        masks, terms = {covering[0]: products.mine}, []
    elif layout.any(on_boundary):
        masks.setdefault(ufl.ds(domain=space.mesh), on_boundary)
    mass = products.over(masks, lambda measure: lambda v: v)

    acts = on_boundary | products.support(mass)
    for term in terms:  # A normal derivative reaches the nodes behind a facet.
        if any(
            control.function in extract_coefficients(g)
            for g in extract_type(term, ufl.classes.Grad)
        ):
            acts |= products.support(products.of(ufl.grad, measure_of(term)))
    free = acts if region is None else acts & products.support(products.of(lambda v: v, region))
    if not layout.any(acts):
        return ControlProduct(acts, free, mass, layout.zeros())

    # Scaling the diagonal keeps every weight positive, which row sums do not (P2 triangles).
    diagonal, massless = mass.diagonal(), acts & ~products.support(mass)
    padding = massless * (layout.sum(diagonal) / layout.sum(acts) or 1.0)
    mass, diagonal = mass + SparseMatrix.diagonal_of(layout, padding), (diagonal + padding) * acts
    matrix = products.chosen(choice, mass, masks).scaled(1.0 * acts, 1.0 * acts)
    measure = layout.sum(matrix @ (1.0 * acts))
    if not measure > 1e-12 * layout.sum(matrix.diagonal()) > 0:
        raise ProblemError("The `inner_product` form must be positive definite. Add a mass term.")
    return ControlProduct(acts, free, matrix, diagonal * (measure / layout.sum(diagonal)))


def mass_diagonal(space: fem.FunctionSpace) -> Array:
    """∫ φ² for each owned basis function: weights that are positive in any space. Collective."""
    if space.ufl_element().is_real:
        return np.ones(owned_size(space))
    product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
    squares = fem.Function(space)
    squares.x.array[:] = MatrixForm(product * ufl.dx(space.mesh), Compiler())().diagonal()
    sum_over_ranks(squares)
    return owned(squares).copy()


class _Products:
    """Assembles matrices of the kind ∫ op(v)·op(w) for one control."""

    def __init__(self, control: Unknown, compiler: Compiler) -> None:
        self._function, self._source = control.function, control.sources["x"]
        self._space, self._compiler = control.function.function_space, compiler
        self.layout = self._source.layout
        self.mine = self._source.add_back(np.ones(control.function.x.array.size)) > 0
        self._facet_weight: float | None = None

    def of(self, operation: _Operation, measure: ufl.Measure) -> SparseMatrix:
        v, w = (operation(ufl.Argument(self._space, number)) for number in (0, 1))
        if measure.integral_type() == "interior_facet":
            return self._assembled(
                (ufl.inner(w("+"), v("+")) + ufl.inner(w("-"), v("-"))) * measure
            )
        return self._assembled(ufl.inner(w, v) * measure)

    def over(
        self, masks: dict[ufl.Measure, Mask], operation: Callable[[ufl.Measure], _Operation]
    ) -> SparseMatrix:
        """The sum over several measures. Facets are weighted to count as much as cells."""
        cells = facets = SparseMatrix(self.layout, self.layout)
        for measure, mask in masks.items():
            part = self.of(operation(measure), measure).scaled(1.0 * mask, 1.0 * mask)
            if measure.integral_type() == "cell":
                cells += part
            else:
                facets += part
        if self._facet_weight is None:
            sizes = [self.layout.sum(part @ (1.0 * self.mine)) for part in (cells, facets)]
            self._facet_weight = sizes[0] / sizes[1] if min(sizes) > 0 else 1.0
        return cells + facets.scaled(self._facet_weight * self.mine, 1.0 * self.mine)

    def support(self, matrix: SparseMatrix) -> Mask:
        diagonal = matrix.diagonal()
        return diagonal > _NEGLIGIBLE * self.layout.max(diagonal)

    def chosen(
        self, choice: str | ufl.Form, mass: SparseMatrix, masks: dict[ufl.Measure, Mask]
    ) -> SparseMatrix:
        if isinstance(choice, str) and choice == "L2":
            return mass
        if isinstance(choice, str) and choice == "H1":
            return mass + self._stiffness(masks, self.support(mass))
        if not isinstance(choice, ufl.Form):
            raise ProblemError(f"`inner_product` must be 'L2', 'H1' or a 2-form, not {choice!r}.")
        require_rank(choice, 2, "`inner_product`")
        if not all(same_space(argument, self._function) for argument in choice.arguments()):
            raise ProblemError("The `inner_product` form must act on the control's space.")
        matrix = self._assembled(choice)
        if not is_symmetric(matrix):
            raise ProblemError("The `inner_product` form must be symmetric.")
        return matrix

    def _stiffness(self, masks: dict[ufl.Measure, Mask], acts: Mask) -> SparseMatrix:
        """The gradient term, times the domain's size squared so that no unit of length matters."""
        mesh = self._space.mesh
        if self._space.ufl_element() not in ufl.H1:
            raise ProblemError("The H1 inner product needs a control in a continuous space.")
        if any(measure.ufl_domain() != mesh.ufl_domain() for measure in masks):
            masks = {self._own_cells(acts): self.mine}
        normal = ufl.FacetNormal(mesh)

        def gradient_along(measure: ufl.Measure) -> _Operation:
            if measure.integral_type() == "cell":
                return ufl.grad
            return lambda v: ufl.grad(v) - ufl.outer(ufl.dot(ufl.grad(v), normal), normal)

        volume = self.layout.sum(ScalarForm(1 * ufl.dx(domain=mesh), self._compiler)())
        length = volume ** (1 / mesh.topology.dim) * self.mine
        return self.over(masks, gradient_along).scaled(length, length)

    def _own_cells(self, acts: Mask) -> ufl.Measure:
        """The cells of a submesh in which the control acts. Its gradient exists only there."""
        mesh, space = self._space.mesh, self._space
        at_nodes = self._source(1.0 * acts)[:: block_size(space)] > 0
        cells = np.flatnonzero(at_nodes[cell_nodes(space)].all(axis=1)).astype(np.int32)
        tags = meshtags(mesh, mesh.topology.dim, cells, 1)
        return ufl.Measure("dx", domain=mesh, subdomain_id=1, subdomain_data=tags)

    def _assembled(self, form: ufl.Form) -> SparseMatrix:
        term = Term(self._source, MatrixForm(form, self._compiler)(), self._source)
        return SparseMatrix(self.layout, self.layout, [term])
