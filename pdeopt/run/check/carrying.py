"""Puts the design that one problem holds into another, on any mesh and in any space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from pdeopt.composite.coupling.compiled import CompiledCoupled
from pdeopt.core.abilities.stages import set_stage, stage_of
from pdeopt.core.compiled import CompiledProblem
from pdeopt.core.errors import ProblemError
from pdeopt.fem.compiled import CompiledForms
from pdeopt.io.folder.designs import described_design, fit_design


def carry_design(
    source: CompiledProblem, target: CompiledProblem, besides: Sequence[int] = ()
) -> None:
    """Give the target the source's controls and stage, within its own bounds. Collective.

    Args:
        source: The problem that holds the design.
        target: The same problem in another discretization.
        besides: The places in `design()` of the parts that are to stay as the target has them.

    Raises:
        ProblemError: If the controls are of other kinds.
    """
    if isinstance(source, CompiledCoupled) and (names := source.hidden_designs()):
        raise ProblemError(
            f"The discipline '{names[0]}' is a Model with design variables of its own, which "
            "cannot be carried to another problem. Set them by a Coupling from Parameters."
        )
    models = [part.model() for part in _forms(target)]  # Their bounds hold what is not free.
    old, new = (
        [part for number, part in enumerate(each.design()) if number not in besides]
        for each in (source, target)
    )
    _carry(old, new, source, target)
    stages = [stage_of(part.model()) for part in _forms(source)]
    for part, model, stage in zip(_forms(target), models, stages, strict=True):
        part.controls.write(model.bounds.project(part.controls.read()))
        set_stage(model, stage)


def carry_states(source: CompiledProblem, target: CompiledProblem) -> None:
    """Let Newton's method start from the source's states, and so find their branch. Collective."""
    for ours, theirs in zip(_forms(source), _forms(target), strict=True):
        pairs = [
            (old, new)
            for old, new in zip(ours.states, theirs.states, strict=False)
            if old.ufl_shape == new.ufl_shape and _is_nonlinear(theirs, new)
        ]
        _carry([old for old, _ in pairs], [new for _, new in pairs], ours, theirs)


def require_alike(problem: CompiledProblem, finer: CompiledProblem) -> None:
    """Raise ProblemError unless the second is the first in some discretization. Collective."""
    if finer.comm.size != problem.comm.size:
        raise ProblemError("`finer` must give a problem on the same ranks.")
    ours, theirs = _outline(problem), _outline(finer)
    for what, own in ours.items():
        if theirs[what] != own:
            raise ProblemError(
                f"`finer` must state the same problem, but its {what} are {theirs[what]}, and "
                f"this one's are {own}."
            )
    for old, new in zip(map(_extent, _forms(problem)), map(_extent, _forms(finer)), strict=True):
        if old.shape != new.shape or np.abs(new - old).max() > 0.1 * np.ptp(old, axis=0).max():
            raise ProblemError(
                f"`finer` must state the problem on the same domain, but its mesh reaches from "
                f"{new[0]} to {new[1]}, and this one from {old[0]} to {old[1]}."
            )


def _carry(
    old: Sequence[Any], new: Sequence[Any], source: CompiledProblem, target: CompiledProblem
) -> None:
    stored = source.comm.bcast(described_design(old))
    fit_design(stored, new, target.comm, "The problem that is checked")


def _forms(problem: CompiledProblem) -> list[CompiledForms]:
    return [part for part in problem.parts() if isinstance(part, CompiledForms)]


def _is_nonlinear(forms: CompiledForms, state: fem.Function) -> bool:
    system = forms.system
    return any(
        unknown.function is state and state in rows.jacobians[unknown].form.coefficients()
        for unknown, rows in zip(system.state_unknowns, system.equations, strict=True)
    )


def _outline(problem: CompiledProblem) -> dict[str, Any]:
    """What no discretization changes."""
    sides = {(False, True): "<=", (True, False): ">=", (True, True): "==", (False, False): "free"}
    return {
        "disciplines": [
            "a Problem" if p in _forms(problem) else "a Model" for p in problem.parts()
        ],
        "scenarios": problem.cases,
        "controls": [
            f"a field of shape {part.ufl_shape}"
            if isinstance(part, fem.Function)
            else f"numbers of shape {part.shape}"
            for part in problem.design()
        ],
        "constraints": [
            f"{type(c.quantity).__name__} {sides[c.lower > -np.inf, c.upper < np.inf]}"
            for forms in _forms(problem)
            for c in forms.constraints
        ],
        "constraints' names": problem.constraint_names(),
    }


def _extent(forms: CompiledForms) -> np.ndarray:
    """The lowest and the highest corner of the box around its mesh."""
    mesh = forms.states[-1].function_space.mesh
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    corners = mesh.comm.allgather((x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)))
    return np.array([np.min(corners, axis=0)[0], np.max(corners, axis=0)[1]])
