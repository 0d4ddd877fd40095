"""How all nodes follow when a few on the boundary are pushed along its normal.

The free boundary is a stiff shell on a soft elastic body. Between the pushed nodes, its *handles*,
it bends as a spline does. Everything else takes the displacement of least energy, so that a design
has no say in where the nodes lie within its shape.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import matrix_power, splu

from pdeopt.io.mesh.data import Indices, Points
from pdeopt.io.mesh.remeshing.simplices import faces, measures, normals
from pdeopt.linalg.layout import Array, Mask
from pdeopt.shape.boundary import Boundary, Hinges, hat_gradients

_SPACING = 3  # In edges. The mesh would misjudge a shorter wave.
_MOST_HANDLES = 500  # Each costs a linear solve in every step.
_SHELL = 300.0  # A change of slope between two facets counts as the strain of so many cells.
_DISTINCT = 0.04  # The least share of the normals at a corner that earns a direction of its own.


class Motions(NamedTuple):
    """The changes of shape that a step may combine.

    Attributes:
        moves: For each, the displacement of every node, by a unit at its handle.
        energy: Their inner products: the squared strains and bends, for each free facet.
    """

    moves: Array
    energy: Array


def handles_of(boundary: Boundary) -> Indices:
    """Nodes spread evenly over the free boundary by its own edges, its corners first."""
    count, edges = len(boundary.is_pinned), faces(boundary.facets[boundary.is_free], 2)[0]
    graph = scipy.sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(count, count))
    graph = graph + graph.T + scipy.sparse.eye_array(count, format="csr")
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)[::-1]
    # A curve needs a handle beside each of its ends too, or its curvature there could not change.
    is_end = (graph @ boundary.is_feature > 0) & (boundary.dim == 2)
    order = order[np.argsort(~(boundary.is_feature | is_end)[order], kind="stable")]
    order = order[boundary.is_moving[order]]

    covers = matrix_power(graph, _SPACING - 1)
    while True:
        handles, is_covered = [], np.zeros(count, dtype=bool)
        for node in order:
            if is_end[node] or not is_covered[node]:
                handles.append(node)
                is_covered[covers.indices[covers.indptr[node] : covers.indptr[node + 1]]] = True
        if len(handles) <= _MOST_HANDLES or (wider := (covers @ graph).sign()).nnz == covers.nnz:
            return np.sort(handles)
        covers = wider


def motions(boundary: Boundary, handles: Indices, x: Points) -> Motions:
    """Those of the mesh with its nodes at x."""
    dim, stiffness = boundary.dim, _stiffness(boundary, x)
    axes, is_pushed = _axes(boundary, handles, x)
    is_loose = ((axes * (boundary.leeway @ axes)).sum(axis=1) > 0.5) & ~is_pushed
    frames = scipy.sparse.bsr_array((axes, np.arange(len(x)), np.arange(len(x) + 1))).tocsc()
    pushed, loose = frames[:, is_pushed.ravel()], frames[:, is_loose.ravel()]
    factors = splu(
        (loose.T @ stiffness @ loose).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    moves = pushed.toarray() - loose @ factors.solve((loose.T @ stiffness @ pushed).toarray())
    # Away from the handles the forces vanish. The mass term holds a body that floats freely.
    of_boundary = moves[np.repeat(boundary.is_moving, dim)] / boundary.length
    energy = (pushed.T @ stiffness) @ moves + 0.1 * of_boundary.T @ of_boundary
    return Motions(moves, (energy + energy.T) / (2 * boundary.is_free.sum()))


def _axes(boundary: Boundary, handles: Indices, x: Points) -> tuple[Array, Mask]:
    """An orthonormal basis at each node, as columns, and those along which a handle is pushed.

    That is the normal. At a corner it is every direction that changes the shape.
    """
    facets, dim, leeway = boundary.facets[boundary.is_free], boundary.dim, boundary.leeway
    n, corners = normals(x, facets), x[facets]
    squares = ((corners[:, :, None] - corners[:, None]) ** 2).sum(axis=3) + np.eye(dim)
    # With these weights, from Max, "Weights for computing vertex normals from facet normals", the
    # normal of a sphere is exact.
    weights = measures(x, facets)[:, None] / squares.prod(axis=2)
    weights /= np.bincount(facets.ravel(), weights.ravel())[facets]
    spread, mean = np.zeros((len(x), dim, dim)), np.zeros((len(x), dim))
    np.add.at(spread, facets, weights[..., None, None] * (n[:, :, None] * n[:, None])[:, None])
    np.add.at(mean, facets, weights[..., None] * n[:, None])

    # The directions that a node may not take come first, with the eigenvalue −1.
    shares, axes = np.linalg.eigh(leeway @ spread @ leeway + leeway - np.eye(dim))
    axes *= np.where(mean[:, None] @ axes < 0, -1, 1)
    is_pushed = np.zeros((len(x), dim), dtype=bool)
    is_pushed[handles] = shares[handles] > _DISTINCT
    is_pushed[~boundary.is_feature, :-1] = False
    return axes, is_pushed


def _stiffness(boundary: Boundary, x: Points) -> scipy.sparse.csr_array:
    """Each cell counts alike, so the small ones are the stiffest and keep their form."""
    dim, cells, g = boundary.dim, boundary.cells, hat_gradients(x, boundary.cells)
    # The square of the strain, and a little of the rotation's.
    blocks = 0.6 * np.einsum("cak,cbk,ij->caibj", g, g, np.eye(dim))
    blocks += 0.4 * np.einsum("caj,cbi->caibj", g, g)
    numbers = (dim * cells[..., None] + np.arange(dim)).reshape(len(cells), -1)
    places = numbers.repeat(numbers.shape[1], axis=1), np.tile(numbers, numbers.shape[1])
    body = scipy.sparse.csr_array(
        (blocks.ravel(), tuple(each.ravel() for each in places)), shape=(x.size, x.size)
    )

    hinges, is_smooth = Hinges.of(x, boundary.facets), boundary.is_smooth
    nodes = boundary.facets[hinges.pairs[is_smooth]]
    rows = np.arange(len(nodes)).repeat(2 * dim)
    bends = scipy.sparse.csr_array(
        (hinges.slopes[is_smooth].ravel(), (rows, nodes.ravel())), shape=(len(nodes), len(x))
    )
    return body + _SHELL * scipy.sparse.kron(bends.T @ bends, np.eye(dim), format="csr")
