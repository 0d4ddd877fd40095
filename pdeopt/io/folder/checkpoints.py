"""A run's last two snapshots on disk, in an order that no number of ranks changes."""

import warnings
from contextlib import ExitStack, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from pdeopt.core.abilities.stages import set_stage, stage_of
from pdeopt.core.errors import ProblemError, StateSolveError, on_root
from pdeopt.core.method import Named
from pdeopt.core.model import Model
from pdeopt.core.records import Snapshot
from pdeopt.io.files import CHECKPOINTS
from pdeopt.io.folder.archive import DamagedError, read_archive, write_archive
from pdeopt.io.folder.order import Order, orders_of
from pdeopt.io.folder.stored_names import from_stored, to_stored

_JITTER = 1e-4
_SAME = 1e-8


class ForeignCheckpointError(ProblemError):
    """The checkpoint is whole, but is that of another problem or method."""


def foreign(folder: object, reason: str) -> ForeignCheckpointError:
    """The refusal of that in a folder."""
    return ForeignCheckpointError(
        f"The checkpoint in {folder} is from another problem or method: {reason}. To begin at its "
        "design, use start_from (--start-from) and another folder."
    )


def previewed(folder: Path, comm: MPI.Comm, prefix: str) -> dict[str, Any]:
    """The entries whose names begin so in a folder's latest whole checkpoint. Collective."""

    def read() -> dict[str, Any]:
        for path in filter(Path.exists, (folder / name for name in CHECKPOINTS)):
            with suppress(DamagedError):
                return {k: v for k, v in read_archive(path).items() if k.startswith(prefix)}
        return {}

    return on_root(comm, read)


class Checkpoints:
    """Those of one model and method. Rank 0 holds each whole. Its methods are collective."""

    def __init__(self, folder: Path, model: Model, method: Named) -> None:
        self._folder, self._files = folder, [folder / name for name in CHECKPOINTS]
        self._model, self._method, self._comm = model, method, model.bounds.layout.comm
        self._latest_is_sound = True

    def save(self, snapshot: Snapshot) -> None:
        """Write one. It leaves the model at another point."""
        stored = to_stored(snapshot, self._method)
        values = {name: self._whole(name, value) for name, value in stored.items()}
        values |= {"method": self._method.name, "layout": self._layout()}
        values["fingerprint"] = self._fingerprint(snapshot)
        latest, previous = self._files
        old_to = previous if self._latest_is_sound else None
        on_root(self._comm, lambda: write_archive(latest, values, old_to=old_to))
        self._latest_is_sound = True

    def load(self) -> Snapshot | None:
        """The latest that is whole, or None if there is no file.

        Raises:
            ProblemError: If all are damaged, or are those of another problem or method.
        """
        stored, damage = on_root(self._comm, self._read)
        if stored is None:
            if damage:
                raise ProblemError(f"No checkpoint can be read: {'; '.join(damage)}.")
            return None
        if damage:
            self._latest_is_sound = False
            warnings.warn(f"{damage[0]}. Resuming from the one before.", RuntimeWarning, 2)
        if stored["method"] != self._method.name:
            raise foreign(self._folder, f"the method is '{stored['method']}' there")
        for name, (size, digest) in self._layout().items():
            if (theirs := stored["layout"][name])[0] != size:
                raise foreign(
                    self._folder, f"{name} has {theirs[0]:,} entries there, and {size:,} here"
                )
            if theirs[1] != digest:
                raise foreign(self._folder, f"{name} lies on another mesh or in another space")
        whole = from_stored(stored, self._method)
        snapshot = {name: self._mine(name, value) for name, value in whole.items()}
        for name, sums in self._fingerprint(snapshot).items():
            if not np.allclose(sums, stored["fingerprint"][name], _SAME, 0.0, equal_nan=True):
                raise foreign(self._folder, f"it differs in {name}")
        return snapshot

    def _read(self) -> tuple[dict[str, Any] | None, list[str]]:
        damage: list[str] = []
        for path in filter(Path.exists, self._files):
            try:
                return read_archive(path), damage
            except DamagedError as error:
                damage.append(str(error))
        return None, damage

    @cached_property
    def _orders(self) -> dict[str, Order]:
        return orders_of(self._model)

    def _layout(self) -> dict[str, tuple[int, str]]:
        names = "the control", "the state", "the vector of constraints"
        pairs = zip(names, self._orders.values(), strict=True)
        return {name: (order.layout.size, order.digest) for name, order in pairs}

    def _fingerprint(self, snapshot: Snapshot) -> dict[str, list[float]]:
        """Sums that follow the problem's data. Just off the solution, no residual is mere noise."""
        model, (of_x, of_u, of_c) = self._model, self._orders.values()
        x = model.bounds.project(snapshot["design:x"] * (1 - _JITTER * of_x.shares))
        u = snapshot["state:u"] * (1 - _JITTER * of_u.shares)
        sums = {
            "the bounds": of_x.sums(model.bounds.lower) + of_x.sums(model.bounds.upper),
            "the constraints' limits": of_c.sums(model.limits.lower)
            + of_c.sums(model.limits.upper),
            "the objective": [np.nan],
            "the constraints": [np.nan],
            "the state equation": [np.nan],
        }
        with suppress(StateSolveError), ExitStack() as afterwards:
            afterwards.callback(set_stage, model, stage_of(model))
            set_stage(model, snapshot.get("stage"))
            sums["the objective"] = [model.objective(x, u)]
            sums["the constraints"] = of_c.sums(model.constraints(x, u))
            sums["the state equation"] = of_u.sums(model.residual(x, u))
        return sums

    def _whole(self, name: str, value: Any) -> Any:
        orders = [self._orders[kind] for kind in name.partition(":")[2]]
        if not orders or value is None:
            return value
        layout, length = orders[0].layout, sum(order.layout.owned for order in orders)
        if layout.any(value.size > 0) and layout.any(value.shape[-1:] != (length,)):
            raise TypeError(
                f"A checkpoint cannot hold `{name}`: its last axis is not as long as its type says."
            )
        edges = np.cumsum([order.layout.owned for order in orders[:-1]], dtype=int)
        parts = map(Order.whole, orders, np.split(value, edges, axis=-1))
        return np.concatenate(list(parts), axis=-1)

    def _mine(self, name: str, value: Any) -> Any:
        orders = [self._orders[kind] for kind in name.partition(":")[2]]
        if not orders or value is None or not value.shape[-1]:
            return value
        edges = np.cumsum([order.layout.size for order in orders[:-1]], dtype=int)
        parts = zip(orders, np.split(value, edges, axis=-1), strict=True)
        return np.concatenate([part[..., order.places] for order, part in parts], axis=-1)
