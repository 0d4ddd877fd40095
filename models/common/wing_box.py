"""A wing box of flat shells: two skins, two spars and ribs, clamped at the root."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la, mesh

type Array = np.ndarray

MODULUS, POISSON, DENSITY, YIELD = 73.1e9, 0.33, 2780.0, 326e6  # Aluminium 2024, in SI units.
STIFFENED = 0.04  # m. Stringers make each panel bend like a plate of this depth.
BAYS, STRIPS = 12, 3
UPPER, LOWER, WEBS = 1, 2, 3
PATCHES = BAYS * (2 * STRIPS + 3)  # In each bay: the skins' strips, two spars and the outer rib.


class WingBox:
    """The mesh, its Functions and its forms. Collective.

    Args:
        place: Takes shares of the box's width, length and depth, in rows, to points.
        refine: A patch of skin has 2 × 3 cells and a web is 2 cells deep, each times this.

    Attributes:
        patches: The number of each cell's patch, in the order of `thickness`.
        stress: The von Mises stress in the middle plane, as a share of the yield stress.
        dx: The measure that samples the middle of each cell, with the tags UPPER, LOWER and WEBS.
        nodes: The shares of the width, length and depth of each node of `pressure`.
        areas: The area that each of those nodes stands for.
        heights: For each of them, the entry of `motion` that is its vertical displacement.
    """

    def __init__(self, place: Callable[[Array], Array], refine: int) -> None:
        shares, cells, patches, groups = _topology(refine)
        shell = _distributed(place(shares), cells)
        vectors = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(3,))
        W = fem.functionspace(shell, basix.ufl.mixed_element([vectors, vectors]))
        (Q, heights), C = W.sub(0).sub(2).collapse(), fem.functionspace(shell, ("DG", 0))
        self.motion = fem.Function(W, name="displacement and rotation")
        self.pressure, self.thickness = (
            fem.Function(Q, name="load"),
            fem.Function(C, name="thickness"),
        )

        self.heights, self.nodes = np.ravel(heights), np.empty((len(self.pressure.x.array), 3))
        self.nodes[Q.dofmap.list] = shares[shell.geometry.input_global_indices][
            shell.geometry.dofmaps[0]
        ]
        original = np.asarray(shell.topology.original_cell_index)
        self.patches = np.empty_like(original)
        self.patches[C.dofmap.list[:, 0]] = patches[original]
        tags = mesh.meshtags(shell, 2, np.arange(len(original), dtype=np.int32), groups[original])
        self.dx = ufl.Measure("dx", shell, subdomain_data=tags)(degree=0)

        nodal = ufl.dx(scheme="vertex", degree=1)
        areas = fem.assemble_vector(fem.form(ufl.TestFunction(Q) * nodal))
        areas.scatter_reverse(la.InsertMode.add)
        areas.scatter_forward()
        self.areas = areas.array.copy()

        test = ufl.TestFunction(W)
        energy, self.stress = shell_forms(self.motion, self.thickness)
        self.residual = ufl.derivative(energy, self.motion, test) - self.pressure * test[2] * nodal
        root = mesh.locate_entities(shell, 1, lambda x: x[1] < 1e-9)
        shell.topology.create_connectivity(1, 2)
        self.clamp = fem.dirichletbc(fem.Function(W), fem.locate_dofs_topological(W, 1, root))


def shell_forms(motion: fem.Function, thickness: fem.Function) -> tuple[ufl.Form, Any]:
    """The energy and the stress of a Reissner-Mindlin shell, with a spring about its normal."""
    (u, theta), shell = ufl.split(motion), thickness.function_space.mesh
    n, edge = ufl.CellNormal(shell), ufl.Jacobian(shell)[:, 0]
    first = edge / ufl.sqrt(ufl.dot(edge, edge))
    axes = ufl.as_matrix([[axis[i] for i in range(3)] for axis in (first, ufl.cross(n, first))])
    gradient = axes * ufl.grad(u) * axes.T
    stretch = ufl.sym(gradient)
    turn = axes * ufl.grad(theta) * axes.T
    bend = ufl.sym(ufl.as_matrix([[0, 1], [-1, 0]]) * turn)
    slide = axes * (ufl.grad(u).T * n + ufl.cross(theta, n))
    drill = ufl.dot(theta, n) - (gradient[1, 0] - gradient[0, 1]) / 2

    def stress(strain: Any) -> Any:
        spread = POISSON / (1 - POISSON) * ufl.tr(strain) * ufl.Identity(2)
        return MODULUS / (1 + POISSON) * (strain + spread)

    sigma = stress(stretch)
    direct = sigma[0, 0] * stretch[0, 0] + sigma[1, 1] * stretch[1, 1]
    direct += STIFFENED**2 / 12 * ufl.inner(stress(bend), bend)
    shear = 4 * stretch[0, 1] ** 2 + 5 / 6 * ufl.dot(slide, slide) + 1e-3 * drill**2
    shear *= MODULUS / (2 + 2 * POISSON)
    # Shear is taken at one point, or long cells would lock. A trace of it at four damps the rest.
    energy = thickness / 2 * (direct + 1e-3 * shear) * ufl.dx(degree=3)
    energy += thickness / 2 * (1 - 1e-3) * shear * ufl.dx(degree=0)
    squared = (3 * ufl.inner(sigma, sigma) - ufl.tr(sigma) ** 2) / (2 * YIELD**2)
    return energy, ufl.sqrt(squared + 1e-6)  # The root must be smooth in an unloaded cell.


def _topology(refine: int) -> tuple[Array, Any, Any, Any]:
    """The nodes as shares, and each cell's corners, patch and group."""
    counts = np.array([2 * STRIPS, 3 * BAYS, 2]) * refine
    grid = np.arange(np.prod(counts + 1)).reshape(counts + 1)
    strips = np.arange(counts[0])[:, None] // (2 * refine)
    bays = np.arange(counts[1]) // (3 * refine)
    faces = [
        (grid[:, :, -1], BAYS * strips + bays, UPPER),
        (grid[:, :, 0], BAYS * (STRIPS + strips) + bays, LOWER),
        (grid[0].T, BAYS * 2 * STRIPS + bays, WEBS),
        (grid[-1].T, BAYS * (2 * STRIPS + 1) + bays, WEBS),
        *((grid[:, 3 * refine * (n + 1)], BAYS * (2 * STRIPS + 2) + n, WEBS) for n in range(BAYS)),
    ]
    cells, patches, groups = [], [], []
    for nodes, patch, group in faces:
        corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]], -1)
        cells.append(corners.reshape(-1, 4))
        patches.append(np.broadcast_to(patch, corners.shape[:2]).ravel())
        groups.append(np.full(len(cells[-1]), group, dtype=np.int32))
    used, numbers = np.unique(np.concatenate(cells), return_inverse=True)
    shares = np.transpose(np.unravel_index(used, grid.shape)) / counts
    return shares, numbers.reshape(-1, 4), np.concatenate(patches), np.concatenate(groups)


def _distributed(points: Array, cells: Any) -> mesh.Mesh:
    comm, element = MPI.COMM_WORLD, basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(3,))
    mine = slice(None if comm.rank == 0 else 0)
    partitioner = mesh.create_cell_partitioner(mesh.GhostMode.none, None)  # Three cells may meet.
    return mesh.create_mesh(comm, cells[mine], ufl.Mesh(element), points[mine], partitioner, None)
