"""Preconditioners for a reduced Hessian on a face of the bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdeopt.core.abilities.derivatives import Matrices
from pdeopt.core.box import Box
from pdeopt.core.model import Hessian
from pdeopt.core.point import Point
from pdeopt.linalg.layout import Apply, Array, Mask, Stack
from pdeopt.linalg.solver import LinearSolveError, SparseSolver
from pdeopt.linalg.sparse import SparseMatrix


@dataclass
class PreconditionerState:
    """The least curvature σ that the steps have met."""

    shift: float = 1.0


class FacePreconditioner:
    """The Riesz map, or the inverse of K + σ M where the objective penalises slopes. Collective.

    A reduced Hessian is the regularisation K plus a compact term. The first rules rough changes and
    the second smooth ones, and σ stands for the least curvature between them. Newton's step lies
    mostly along those flat directions, so the curvature along the last step serves as σ.
    """

    def __init__(self, bounds: Box, state: PreconditionerState) -> None:
        self._metric, self._layout = bounds.metric, bounds.layout
        self._face, self._face_metric = bounds.is_free, bounds.metric
        self._slopes: SparseMatrix | None = None
        self._state = state

    def follow(self, point: Point) -> None:
        """Take the regularisation at a new point."""
        matrices = Matrices.of(point.model)
        self._slopes = _penalty_on_slopes(point) if matrices and matrices.may_factor else None

    def learn(self, step: Array, image: Callable[[], Array]) -> None:
        """Take in a step and the Hessian's product with it."""
        if self._slopes is not None:
            curvature, size = self._layout.total([step @ image(), step**2 @ self._metric.weights])
            if curvature > 0:
                self._state.shift = min(self._state.shift, curvature / size)

    def on(self, face: Mask) -> Apply:
        """A symmetric map from dual vectors to steps in the entries of a face."""
        solve = self._regularised(face) or self._riesz(face)
        return lambda dual: face * solve(face * dual)

    def _regularised(self, face: Mask) -> Apply | None:
        if self._slopes is None:
            return None
        shift = np.where(face, self._state.shift * self._metric.weights, 1.0)
        matrix = self._slopes.scaled(1.0 * face, 1.0 * face)
        try:
            self._solver.factor({(0, 0): matrix + SparseMatrix.diagonal_of(self._layout, shift)})
        except LinearSolveError:
            return None
        return None if self._solver.negative_eigenvalues() else self._solver.solve

    def _riesz(self, face: Mask) -> Apply:
        """Part of a mass matrix's inverse is as good as the inverse of the part. Not so in H¹."""
        if self._has_derivatives and self._layout.any(face != self._face):
            self._face, self._face_metric = face, self._metric.rescaled(1.0 * face)
        return self._face_metric.riesz

    @cached_property
    def _has_derivatives(self) -> bool:
        return self._layout.any(self._metric.matrix.diagonal() > 2 * self._metric.weights)

    @cached_property
    def _solver(self) -> SparseSolver:
        return SparseSolver(Stack(self._layout.comm, [self._layout]), symmetric=True)


def _penalty_on_slopes(point: Point) -> SparseMatrix | None:
    """∂²f/∂x², if it is a matrix that feels a uniform change far less than a rough one."""
    bounds = point.model.bounds
    if bounds.fields is None:
        return None
    zeros = np.zeros_like(point.u), np.zeros_like(point.constraints)
    second = point.sensitivity.partials.hessian(1.0, *zeros)
    if not (isinstance(second, Hessian) and isinstance(second.xx, SparseMatrix)):
        return None
    uniform = np.abs(second.xx @ np.ones_like(point.x))
    is_stiff = second.xx.diagonal() > 2 * uniform
    return (
        second.xx if 4 * bounds.layout.sum(is_stiff) > bounds.layout.sum(bounds.is_free) else None
    )
