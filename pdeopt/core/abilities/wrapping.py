"""Asking a model for an ability, through any number of wrappers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from pdeopt.core.model import Linearization, Model
from pdeopt.linalg.layout import Apply, Array, Mask


@dataclass(frozen=True, kw_only=True)
class Wrapping:
    """How a wrapper holds its inner models. By default it has one, and changes nothing.

    The wrapper's objective is a weighted sum of theirs, and each of their controls is an affine
    function of its control and its state. The functions are collective.

    Attributes:
        inner: The models.
        weights: That of each one's objective, if not one.
        points: Gives the control and the state of each, from those of the wrapper.
        multipliers: Gives the multipliers of each one's constraints, likewise.
        pull_back: Turns a derivative by each one's control into one by the wrapper's.
        blockwise: Makes a solve with the wrapper's ∂R/∂u from one with each of theirs. If this is
            given, the wrapper's `linearize` gives a ComposedLinearization.
        set_by_state: The entries of each one's control that depend on the wrapper's state, if any.
        keeps_entries: Whether x, u and c have the very entries of the one inner model's.
        keeps_matrices: Whether its derivatives are sparse matrices if theirs are.
        adds_constraints: Whether it has constraints of its own.
    """

    inner: Sequence[Model]
    weights: Sequence[float] | None = None
    points: Callable[[Array, Array], Sequence[tuple[Array, Array]]] = lambda x, u: [(x, u)]
    multipliers: Callable[[Array], Sequence[Array]] = lambda multipliers: [multipliers]
    pull_back: Callable[[Sequence[Array]], Array] = lambda derivatives: derivatives[0]
    blockwise: Callable[[Sequence[Apply]], Apply] | None = None
    set_by_state: Sequence[Mask] | None = None
    keeps_entries: bool = True
    keeps_matrices: bool = True
    adds_constraints: bool = False


@dataclass(frozen=True, kw_only=True)
class ComposedLinearization(Linearization):
    """A wrapper's derivatives, with those of the inner models that they were made from."""

    parts: Sequence[Linearization]


class Ability:
    """Something that only some models offer. A subclass holds its data, and its rule."""

    @classmethod
    def of(cls, model: Model) -> Self | None:
        """The model's own, or else what passes through from those within it. Collective."""
        if not isinstance(model, ExtendedModel):
            return None
        for ability in model.abilities():
            if isinstance(ability, cls):
                return ability
        wrapping = model.wrapping()
        return cls.through(wrapping) if wrapping else None

    @classmethod
    def required_of(cls, model: Model) -> Self:
        """The same, of a model that is known to have it."""
        if (ability := cls.of(model)) is None:
            raise TypeError(f"A {type(model).__name__} offers no {cls.__name__}.")
        return ability

    @classmethod
    def through(cls, wrapping: Wrapping) -> Self | None:
        """What a wrapper has of it. By default, it has the ability if all its inner models do."""
        ability = None
        for model in wrapping.inner:
            if (ability := cls.of(model)) is None:
                break
        return ability


class ExtendedModel(Model):
    """A Model of pdeopt's own, which may offer abilities, and may wrap other models.

    Both are made when they are asked for. Stored, their methods would form a reference cycle, and
    the ranks would then free their MPI objects at different times.
    """

    def abilities(self) -> Sequence[Ability]:
        """Those that it provides itself."""
        return ()

    def wrapping(self) -> Wrapping | None:
        """How it holds other models, if it does."""
        return None
