"""A run's last control, state and multipliers on disk, to the bit and for any number of ranks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from pdeopt.core.compiled import CompiledProblem
from pdeopt.core.model import Model
from pdeopt.core.tags import scrambled
from pdeopt.driver.convergence import Design
from pdeopt.fem.compiled import CompiledForms
from pdeopt.io.folder.designs import SOLUTION, within
from pdeopt.io.folder.order import Order, order_in, orders_of
from pdeopt.io.folder.orientations import described_orientations
from pdeopt.linalg.layout import Array, Layout


@dataclass(frozen=True)
class Solution:
    """One as it is stored. Each vector is whole, and in its `Order`.

    Attributes:
        vectors: The control "x", the state "u" and, if they are stored, the multipliers "c".
        digests: Those of their orders.
        x: The control in the order of the run's own ranks, as far as that is known.
        multipliers: Those in that order, and in the shape in which a Result has them.
        stage: The design's, if the problem has stages.
        spaces: What `spaces_of` gave. None if it is unknown.
        state_tags: For each entry of the state, its `Order.shares`. None likewise.
        orientations: What `described_orientations` gave.
        design: Where those are unknown, the controls as `described_design` gave them.
        ranks: How many the run had.
    """

    vectors: Mapping[str, Array]
    digests: Mapping[str, str]
    x: Array
    multipliers: Any
    stage: float | None
    spaces: list[str] | None = None
    state_tags: Array | None = None
    orientations: Mapping[str, Any] = field(default_factory=dict)
    design: Mapping[str, Any] = field(default_factory=dict)
    ranks: int = 1

    @classmethod
    def of(cls, design: Mapping[str, Any]) -> Self | None:
        """That in the content of design.npz. Release 0.1.0 left none there."""
        if not (own := within(design, SOLUTION)):
            return None
        x = np.empty_like(own["x"])
        x[own["sorting"]] = own["x"]
        return cls(
            vectors={kind: own[kind] for kind in "xuc"},
            digests=own["digests"],
            x=x,
            multipliers=_unpacked(own["multipliers"], own),
            stage=own["stage"],
            spaces=own["spaces"],
            state_tags=own["state_tags"],
            orientations=within(own, "orientations."),
        )

    @classmethod
    def of_checkpoint(
        cls, checkpoint: Mapping[str, Any], design: Mapping[str, Any], summary: Mapping[str, Any]
    ) -> Self:
        """That in a run's last checkpoint, with the multipliers that result.json lists."""
        vectors = {"x": checkpoint["design:x"], "u": checkpoint["state:u"]}
        layout = checkpoint["layout"]
        digests = {"x": layout["the control"][1], "u": layout["the state"][1]}
        x = _in_natural_order(vectors["x"], digests["x"], design)
        # Of a field's multipliers, result.json has only the sum.
        rows = [row for row in summary.get("constraints", ()) if row["multiplier"] is not None]
        multipliers = [row["multiplier"] if row["size"] == 1 else None for row in rows]
        stage = checkpoint.get("stage")
        return cls(vectors, digests, x, multipliers, stage, design=design, ranks=summary["ranks"])


def described_solution(problem: CompiledProblem, model: Model, design: Design) -> dict[str, Any]:
    """What to store of a design that the problem holds now. Rank 0 gets it whole. Collective."""
    assert design.u is not None
    orders, vectors = orders_of(model), (design.x, design.u, design.multipliers)
    stored: dict[str, Any] = {
        kind: order.whole(vector)
        for (kind, order), vector in zip(orders.items(), vectors, strict=True)
    }
    # The multipliers' numbers show which of their arrays every rank holds whole.
    parts = tuple(
        map(model.per_constraint, (design.multipliers, 1.0 * model.limits.layout.indices))
    )
    of_ranks = problem.comm.gather(parts) if problem.comm.size > 1 else [parts]
    stored["multipliers"] = of_ranks and _packed(of_ranks, stored)
    stored |= {
        "digests": {kind: order.digest for kind, order in orders.items()},
        "sorting": orders["x"].sorting,
        "stage": design.stage,
        "spaces": spaces_of(problem),
        "state_tags": orders["u"].whole(orders["u"].shares),
    }
    stored |= {f"orientations.{n}": each for n, each in described_orientations(problem).items()}
    return {SOLUTION + name: value for name, value in stored.items()}


def spaces_of(problem: CompiledProblem) -> list[str]:
    """For each Problem in it, a digest of its states' meshes and elements. Collective."""
    forms = (part for part in problem.parts() if isinstance(part, CompiledForms))
    return [order_in([state.function_space for state in each.states]).digest for each in forms]


def _packed(of_ranks: list[Any], arrays: dict[str, Any]) -> Any:
    """The ranks' multipliers joined, for JSON. Each array goes to `arrays`, and leaves its name."""
    first = of_ranks[0][0]
    if isinstance(first, Mapping):
        return {str(k): _packed([(v[k], n[k]) for v, n in of_ranks], arrays) for k in first}
    if isinstance(first, list | tuple):
        return [_packed([(v[k], n[k]) for v, n in of_ranks], arrays) for k in range(len(first))]
    if isinstance(first, np.ndarray):
        if len(of_ranks) > 1:
            values, numbers = map(np.concatenate, zip(*of_ranks, strict=True))
            first = values[np.unique(numbers, return_index=True)[1]]
        arrays[name := f"multipliers.{len(arrays)}"] = first
        return name
    return float(first) if isinstance(first, Real) else None


def _unpacked(packed: Any, arrays: Mapping[str, Any]) -> Any:
    if isinstance(packed, dict):
        return {name: _unpacked(each, arrays) for name, each in packed.items()}
    if isinstance(packed, list):
        return [_unpacked(each, arrays) for each in packed]
    return arrays[packed] if isinstance(packed, str) else packed


def _in_natural_order(x: Array, digest: str, design: Mapping[str, Any]) -> Array:
    """That of an own Model's entries, or of a few parameters. A field's would need its mesh."""
    parts = [within(design, f"{number}.") for number in range(design.get("parts", 0))]
    if parts and not any("nodes" in part for part in parts):
        numbers = np.concatenate([np.ravel(part["values"]) for part in parts])
        if np.array_equal(np.sort(numbers), np.sort(x)):
            return numbers
    layout = Layout(MPI.COMM_SELF, len(x))
    order = Order(layout, *(scrambled(layout.indices, seed) for seed in (0, 1)))
    return x[order.places] if order.digest == digest else x
