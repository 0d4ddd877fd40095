"""Abilities that concern the form of a model's constraints."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pdeopt.core.abilities.wrapping import Ability, Wrapping
from pdeopt.linalg.layout import Array, Mask


@dataclass(frozen=True)
class LinearConstraints(Ability):
    """The constraints are affine in the control, and do not depend on the state.

    Attributes:
        reads: The entries of the control that they may depend on. None if that is not known.
    """

    reads: Mask | None = None

    @classmethod
    def through(cls, wrapping: Wrapping) -> Self | None:
        """An affine map keeps them linear, unless it feeds the state into what they read."""
        if wrapping.adds_constraints:
            return None
        for number, model in enumerate(wrapping.inner):
            if not model.limits.limited_count:
                continue
            if (linear := cls.of(model)) is None:
                return None
            if wrapping.set_by_state:
                reads = True if linear.reads is None else linear.reads
                if model.bounds.layout.any(wrapping.set_by_state[number] & reads):
                    return None
        return cls()


@dataclass(frozen=True)
class CouplingVariables(Ability):
    """The control ends in coupling variables, and the constraints in an equality for each.

    Attributes:
        slopes: The derivative of each of those equalities by its own variable.
    """

    slopes: Array

    @classmethod
    def through(cls, wrapping: Wrapping) -> Self | None:
        """They stay in their places while the entries do, and their slopes are scaled."""
        model = wrapping.inner[0]
        if not (wrapping.keeps_entries and (inner := cls.of(model))):
            return None
        (of_rows,) = wrapping.multipliers(np.ones(model.limits.layout.owned))
        of_columns = wrapping.pull_back([np.ones(model.bounds.layout.owned)])
        rows, columns = (each[len(each) - len(inner.slopes) :] for each in (of_rows, of_columns))
        return cls(inner.slopes * rows * columns)
