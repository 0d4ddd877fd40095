"""Forms with all their partial derivatives, as functions of the vectors x and u.

Every degree of freedom of a Function is either data or a copy of one entry of x or u. A Gather
says which, and its transpose is the chain rule. That one rule covers ghost entries, Dirichlet
conditions (data), Dirichlet controls (the state's Function copies from x) and Constants.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Literal

import numpy as np
import ufl
from dolfinx import fem

from pdeopt.fem.assembly import Compiler, MatrixForm, ScalarForm, VectorForm, with_ghosts
from pdeopt.fem.forms import derivative
from pdeopt.linalg.layout import Array, Gather, Indices, Layout
from pdeopt.linalg.sparse import Term

type Variable = Literal["x", "u"]


@dataclass(frozen=True, eq=False)
class Unknown:
    """A Function, and where its degrees of freedom come from."""

    function: fem.Function
    sources: Mapping[Variable, Gather]


def gather_into(space: fem.FunctionSpace, layout: Layout, numbers: Indices) -> Gather:
    """The Gather that gives each owned degree of freedom, and its ghosts, the numbered entry."""
    return Gather(layout, with_ghosts(space, numbers).astype(np.int64))


class SecondPartials:
    """The second derivatives of a 0-form, without those that vanish identically."""

    def __init__(self, form: ufl.Form, unknowns: Sequence[Unknown], compiler: Compiler) -> None:
        first = {unknown: derivative(form, unknown.function) for unknown in unknowns}
        self._blocks = [
            (a, MatrixForm(second, compiler), b)
            for a, b in combinations_with_replacement(unknowns, 2)
            if first[a] is not None and (second := derivative(first[a], b.function)) is not None
        ]

    def terms(self, weight: float) -> Iterator[tuple[Variable, Variable, Term]]:
        """The terms of the whole symmetric matrix, times a weight."""
        for a, matrix, b in self._blocks:
            block = matrix() if weight else matrix.zero()
            block = block if weight in (0.0, 1.0) else weight * block
            for row, rows in a.sources.items():
                for column, columns in b.sources.items():
                    yield row, column, Term(rows, block, columns)
                    if a is not b:
                        yield column, row, Term(columns, block.T, rows)


class Objective:
    """A 0-form and its derivatives, at the Functions' present values."""

    def __init__(self, form: ufl.Form, unknowns: Sequence[Unknown], compiler: Compiler) -> None:
        self.form = form
        self.share = ScalarForm(form, compiler)
        self._first = [
            (unknown, VectorForm(first, compiler))
            for unknown in unknowns
            if (first := derivative(form, unknown.function)) is not None
        ]
        self.second = SecondPartials(form, unknowns, compiler)

    def derivative(self) -> Iterator[tuple[Variable, Array]]:
        """The terms of the two partial derivatives. Collective."""
        for unknown, vector in self._first:
            local = vector()
            for variable, source in unknown.sources.items():
                yield variable, source.add_back(local)


class Rows:
    """A 1-form that gives some entries of R or c, and its derivatives. Collective.

    Args:
        form: The 1-form.
        target: The entry of R or c that each test function gives.
        unknowns: Everything that the form may be differentiated by.
        compiler: Compiles the forms.
    """

    def __init__(
        self, form: ufl.Form, target: Gather, unknowns: Sequence[Unknown], compiler: Compiler
    ) -> None:
        self.form, self.target = form, target
        self._vector = VectorForm(form, compiler)
        self.jacobians = {
            unknown: MatrixForm(first, compiler)
            for unknown in unknowns
            if (first := derivative(form, unknown.function)) is not None
        }
        (test,) = form.arguments()
        self._multiplier = fem.Function(test.ufl_function_space())
        paired = ufl.replace(form, {test: self._multiplier})
        self._second = SecondPartials(paired, unknowns, compiler)

    def values(self) -> Array:
        """R or c, with zeros in the entries of other forms."""
        return self.target.add_back(self._vector())

    def jacobian(self) -> Iterator[tuple[Variable, Term]]:
        """The terms of the two partial derivatives."""
        for unknown, matrix in self.jacobians.items():
            for variable, source in unknown.sources.items():
                yield variable, Term(self.target, matrix(), source)

    def hessian(self, multipliers: Array) -> Iterator[tuple[Variable, Variable, Term]]:
        """The terms of the second derivative of the rows, weighted by multipliers."""
        self._multiplier.x.array[:] = self.target(multipliers)
        return self._second.terms(1.0 if self._multiplier.x.array.any() else 0.0)
