"""`Coupling`, and how couplings turn named disciplines into a Network."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from pdeopt.composite.coupling.blocks import control_block, parameter_block
from pdeopt.composite.coupling.discipline import Discipline, Link, StateOutput
from pdeopt.composite.coupling.network import DesignBlock, Network
from pdeopt.composite.coupling.parameters import FreeForm, Parameters, box_of
from pdeopt.composite.coupling.transfer import Variable, checked_offset, checked_transfer, is_matrix
from pdeopt.composite.coupling.variables import (
    Part,
    control_variable,
    controls_of,
    displaced_nodes,
    interpolation,
    state_variable,
    states_of,
)
from pdeopt.core.errors import ProblemError, together
from pdeopt.fem.compiled import CompiledForms
from pdeopt.fem.controls import same_space
from pdeopt.linalg.layout import Indices


@dataclass(frozen=True, eq=False)
class Coupling:
    """Sets a part of a control to transfer @ source + offset.

    Attributes:
        source: A state Function, Parameters, or (discipline, indices into its state).
        target: A control Function or Constant, or (discipline, indices into its control).
        transfer: A matrix, or anything with `A @ v` and `A.T @ w`. Without it, values are copied,
            or interpolated between Functions in different spaces. A FreeForm moves their nodes.
        offset: A number or an array.
    """

    source: Any
    target: Any
    transfer: Any = None
    offset: ArrayLike = 0.0


class Wiring:
    """Makes a fresh Model of each discipline, and connects them. Collective."""

    def __init__(self, given: Mapping[str, Part], couplings: Sequence[Coupling]) -> None:
        self._given, models = given, {name: each.model() for name, each in given.items()}
        comms = {name: model.bounds.layout.comm for name, model in models.items()}
        self._comm = max(comms.values(), key=lambda comm: comm.size)
        self._disciplines = {
            name: Discipline(
                name, model, model.linearize_residual, comms[name].size < self._comm.size
            )
            for name, model in models.items()
        }
        for name, comm in comms.items():
            if 1 < comm.size < self._comm.size:
                raise ProblemError(f"The discipline '{name}' must run on one rank, or on all.")
        self._refuse_hidden_couplings()
        self._is_set = {name: np.zeros(len(model.start), bool) for name, model in models.items()}
        self._parameter_maps: dict[Parameters, list[Link]] = {}
        for coupling in (*self._implied(), *couplings):
            for name, part in self._owners(coupling.target, "control"):
                self._connect(coupling, name, part)

    def network(self) -> Network:
        """The disciplines, with the design that is left."""
        blocks = list(self._control_blocks())
        for parameters, links in self._parameter_maps.items():
            box = box_of(parameters)
            blocks.append(parameter_block(parameters.values, box, links))
        return Network(list(self._disciplines.values()), blocks, self._comm)

    def _refuse_hidden_couplings(self) -> None:
        """Derivatives would leave out what one discipline varies and another just reads."""
        for (owner, first), (reader, second) in permutations(self._given.items(), 2):
            for variable in (*states_of(first), *controls_of(first)):
                if isinstance(second, CompiledForms) and second.is_datum(variable):
                    raise ProblemError(
                        f"The discipline '{reader}' holds a state or a control of '{owner}' as "
                        f"fixed data. List it among the controls of '{reader}'."
                    )

    def _implied(self) -> list[Coupling]:
        states = [state for each in self._given.values() for state in states_of(each)]
        for state in states:
            if len(owners := self._owners(state, "state")) > 1:
                names = " and ".join(f"'{name}'" for name, _ in owners)
                raise ProblemError(
                    f"The disciplines {names} have the same Function as their state."
                )
        controls = [control for each in self._given.values() for control in controls_of(each)]
        return [Coupling(state, state) for state in states if _holds(controls, state)]

    def _owners(self, given: Any, kind: str) -> list[tuple[str, Any]]:
        """The disciplines that a source or a target lies in, each with the part that it names."""
        parts_of = controls_of if kind == "control" else states_of
        name, part = given if isinstance(given, tuple | list) and len(given) == 2 else (None, given)
        if name is not None and not (isinstance(name, str) and name in self._given):
            raise ProblemError(
                f"A coupling names the discipline {name!r}, which does not exist. "
                f"There are: {', '.join(map(str, self._given))}."
            )
        if name is not None and not isinstance(self._given[name], CompiledForms):
            return [(name, part)]
        names = [n for n, each in self._given.items() if _holds(parts_of(each), part)]
        if not names or name not in (None, *names):
            where = "any discipline" if name is None else f"the discipline '{name}'"
            what = (
                f"'{part.name}'" if isinstance(part, fem.Function) else f"a {type(part).__name__}"
            )
            raise ProblemError(f"A coupling names {what}, which is no {kind} of {where}.")
        return [(n, part) for n in names]

    def _connect(self, coupling: Coupling, name: str, part: Any) -> None:
        target, output = self._target(name, part), None
        if isinstance(coupling.source, Parameters):
            entries = np.arange(len(coupling.source.values))
            origin, source = None, Variable.plain("the parameters", entries, MPI.COMM_SELF)
        else:
            ((sender, origin),) = self._owners(coupling.source, "state")
            source, output = self._source(sender, origin)

        transfer, what = coupling.transfer, f"The coupling from {source.label} to {target.label}"
        if isinstance(coupling.source, FreeForm) and transfer is None:
            transfer = coupling.source.transfer(displaced_nodes(part, what))
        elif isinstance(origin, fem.Function) and isinstance(part, fem.Function):
            if transfer is None and not same_space(origin, part):
                transfer = interpolation(origin, part, target, what)
            elif source.is_distributed and target.is_distributed and is_matrix(transfer):
                raise ProblemError(
                    f"{what} joins distributed Functions, so a plain matrix cannot be its "
                    "`transfer`. Give an operator whose products are collective."
                )
        link = Link(
            self._disciplines[name],
            target.entries,
            target.is_used,
            checked_transfer(transfer, source, target, self._comm),
            checked_offset(coupling.offset, target, self._comm),
        )
        if output is None:
            self._parameter_maps.setdefault(coupling.source, []).append(link)
        else:
            self._disciplines[sender].links.append((output, link))

    def _source(self, name: str, part: Any) -> tuple[Variable, StateOutput]:
        label = f"the discipline '{name}'"
        if isinstance(problem := self._given[name], CompiledForms):
            return state_variable(problem, part, label)
        variable = Variable.plain(label, self._indices(part, label), problem.comm)
        return variable, StateOutput(variable.entries, variable.is_used)

    def _target(self, name: str, part: Any) -> Variable:
        label, bounds = f"the discipline '{name}'", self._disciplines[name].model.bounds
        if isinstance(problem := self._given[name], CompiledForms):
            variable = control_variable(problem, part, label)
        else:
            variable = Variable.plain(
                label, self._indices(part, label, len(bounds.lower)), bounds.layout.comm
            )
        is_set = self._is_set[name]
        if bounds.layout.any(
            bool(is_set[variable.entries].any())
            or len(set(variable.entries)) < len(variable.entries)
        ):
            raise ProblemError(f"Couplings set an entry of the control of {label} twice.")
        if bounds.layout.any((bounds.is_limited & bounds.is_free)[variable.entries]):
            raise ProblemError(
                f"A coupling sets a control of {label} that has bounds, which could not be kept. "
                "Give that control the bounds None. Bound the Parameters, or add a constraint."
            )
        is_set[variable.entries] = True
        return variable

    def _indices(self, part: Any, label: str, size: int | None = None) -> Any:
        def checked() -> Any:
            given = part
            if isinstance(part, slice) and (size is not None or isinstance(part.stop, int)):
                given = range(*part.indices(part.stop if size is None else size))
            indices = np.array(given, ndmin=1)
            if indices.ndim > 1 or (
                indices.size and (indices.dtype.kind not in "iu" or indices.min() < 0)
            ):
                raise ProblemError(
                    f"A coupling must name entries of {label} by whole numbers >= 0, a range, or a "
                    f"slice with an end. It has {part!r}."
                )
            if size is not None and indices.max(initial=-1) >= size:
                raise ProblemError(
                    f"A coupling sets entry {indices.max()} of the control of {label}, "
                    f"which has only {size} entries on this rank."
                )
            return indices.astype(int)

        return together(self._comm, checked)

    def _control_blocks(self) -> Iterator[DesignBlock]:
        """A control that several Problems hold is one design variable."""
        seen: list[Any] = []
        for name, each in self._given.items():
            if not isinstance(each, CompiledForms):
                yield control_block([self._unset(name, np.arange(len(self._is_set[name])))])
            for control in controls_of(each):
                if not _holds(seen, control):
                    seen.append(control)
                    copies = [
                        self._unset(owner, control_variable(forms, control, "").entries)
                        for owner, forms in self._given.items()
                        if isinstance(forms, CompiledForms) and _holds(controls_of(forms), control)
                    ]
                    yield control_block(copies)

    def _unset(self, name: str, entries: Indices) -> tuple[Discipline, Indices]:
        """A discipline, and those of some entries of its control that no coupling sets."""
        return self._disciplines[name], entries[~self._is_set[name][entries]]


def _holds(variables: Sequence[Any], variable: object) -> bool:
    """Like `in`, but by identity: UFL gives `==` another meaning."""
    return any(variable is other for other in variables)
