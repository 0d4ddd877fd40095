"""The Helmholtz equation on (−5, 5)², with a complex pressure as a pair of real fields."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh


def pressures(nx: int) -> fem.FunctionSpace:
    """The space of (real part, imaginary part)."""
    room = mesh.create_rectangle(MPI.COMM_WORLD, [(-5.0, -5.0), (5.0, 5.0)], (nx, nx))
    return fem.functionspace(room, ("Lagrange", 1, (2,)))


def helmholtz(p: fem.Function, g: fem.Function, k: fem.Constant, source: ufl.Measure) -> ufl.Form:
    """−Δp − k²p = g, with the absorbing condition ∂p/∂n = −ikp.

    The imaginary rows have their sign reversed, which makes the matrix symmetric.
    """
    test = ufl.TestFunction(p.function_space)
    v, times_i = ufl.as_vector([test[0], -test[1]]), ufl.as_vector([-p[1], p[0]])
    waves = ufl.inner(ufl.grad(p), ufl.grad(v)) - k**2 * ufl.dot(p, v)
    return waves * ufl.dx + k * ufl.dot(times_i, v) * ufl.ds - ufl.dot(g, v) * source
