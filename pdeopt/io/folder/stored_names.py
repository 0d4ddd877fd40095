"""The name under which a checkpoint stores each field of a record.

The left side of a row is a field's path in the code, and follows any rename. The right side is the
file format, and never changes without a new FORMAT_VERSION. There `{option}` stands for the value
of that option of the method, and `[n]` for an entry of a list.

A method that has no table here is stored under the paths themselves. It gets one when it is
released.
"""

import re
from collections.abc import Mapping
from typing import Any

from pdeopt.core.method import Named
from pdeopt.core.records import Snapshot
from pdeopt.driver.state import METHOD

DRIVER = {
    "design:x": "design:x",
    "state:u": "state:u",
    "iterate:x": "scaled:x",
    "may_be_final": "may_be_final",
    "origin:x": "start:x",
    "first_sizes:x": "first:x",
    "units.control:x": "units.control:x",
    "units.variation": "units.variation",
    "units.constraints:c": "units.constraints:c",
    "units.slopes:c": "units.slopes:c",
    "screen.units.control:x": "judge.units.control:x",
    "screen.units.variation": "judge.units.variation",
    "screen.units.constraints:c": "judge.units.constraints:c",
    "screen.units.slopes:c": "judge.units.slopes:c",
    "screen.measured_at:x": "judge.measured_at:x",
    "totals.history": "history",
    "totals.counts": "counts",
    "totals.timings": "timings",
    "stage": "stage",
    "stage_steps": "stage_steps",
}
_TRUST_REGION = {
    "region.radius": "region.radius",
    "region.ratio": "region.ratio",
    "region.has_moved": "region.has_moved",
    "region.subproblem.cauchy_length": "region.solver.descent_length",
    "region.subproblem.preconditioner.shift": "region.solver.preconditioner.trough",
    "region.acceptance.steps_since_least": "region.acceptance.steps_since_least",
    "region.acceptance.above_least": "region.acceptance.above_least",
    "region.acceptance.reference": "region.acceptance.reference",
    "region.acceptance.candidate": "region.acceptance.candidate",
    "region.stagnation.least_value": "region.progress.value",
    "region.stagnation.least_stationarity": "region.progress.stationarity",
    "region.stagnation.idle_steps": "region.progress.idle",
    "saddle.cleared:x": "guard.cleared:x",
}
_BARRIER_ITERATION = {
    "multipliers:c": "steps.multipliers:c",
    "radius": "steps.radius",
    "penalty": "steps.penalty",
    "cleared:x": "steps.cleared:x",
    "expected_decrease": "progress[0]",
    "least_error": "progress[1]",
    "idle_steps": "progress[2]",
    "barriers.mu": "relaxation.mu",
    "barriers.z:x": "relaxation.z:x",
    "barriers.estimates:c": "relaxation.prices:c",
    "barriers.penalty": "relaxation.penalty",
    "barriers.last_gap": "relaxation.last_gap",
    "barriers.mu_ratio": "relaxation.pace",
    "barriers.steps": "relaxation.steps",
}
METHODS = {
    "auglag": {
        **_TRUST_REGION,
        "at.estimates:c": "estimates:c",
        "at.penalty": "penalty",
        "hessian.lagrangian.scale": "{hessian}.lagrangian.scale",
        "hessian.lagrangian.pairs:x": "{hessian}.lagrangian.pairs:x",
        "hessian.infeasibility.scale": "{hessian}.infeasibility.scale",
        "hessian.infeasibility.pairs:x": "{hessian}.infeasibility.pairs:x",
        "hessian.diagonal.values:x": "{hessian}.diagonal:x",
        "hessian.diagonal.samples": "{hessian}.seed",
        "outer.max_violation": "schedule.fence",
        "outer.omega": "schedule.accuracy",
        "outer.violation": "schedule.violation",
        "outer.failures": "schedule.failures",
        "outer.has_failed": "schedule.has_failed",
        "polishing.spare_steps": "finish.spare_steps",
    },
    "homotopy": {
        "at.slacks:c": "slacks:c",
        "at.y:c": "y:c",
        "at.z:xc": "z:xc",
        "nu": "nu",
        "elasticity": "give",
        "x0:x": "x0:x",
        "y0:c": "y0:c",
        "max_violation": "fence",
        "lanczos.rank": "solver.rank",
        "filter.entries": "filter.entries",
        "predictor.ratio": "pace.ratio",
        "predictor.steps": "pace.steps",
        "inertia.damping": "damper.last",
        "inertia.easy_steps": "damper.easy_steps",
    },
    "ipopt": {
        "duals.multipliers:c": "multipliers:c",
        "duals.adjoint:u": "adjoint:u",
        "duals.z:x": "z:x",
        "mu": "mu",
    },
    "lbfgs": {
        "hessian.scale": "{hessian}.scale",
        "hessian.pairs:x": "{hessian}.pairs:x",
        "step_length": "moved",
        "subproblem.cauchy_length": "solver.descent_length",
        "subproblem.preconditioner.shift": "solver.preconditioner.trough",
        "stagnation.least_value": "progress.value",
        "stagnation.least_stationarity": "progress.stationarity",
        "stagnation.idle_steps": "progress.idle",
        "saddle.cleared:x": "guard.cleared:x",
    },
    "mma": {
        "at.multipliers:c": "multipliers:c",
        "at.penalties:c": "penalties:c",
        "at.leeway:c": "leeway:c",
        "asymptotes.distance:x": "asymptotes.distance:x",
        "asymptotes.last_step:x": "asymptotes.last_step:x",
        "penalty": "penalty",
        "units.control:x": "own_units.control:x",
        "units.variation": "own_units.variation",
        "units.constraints:c": "own_units.constraints:c",
        "units.slopes:c": "own_units.slopes:c",
        "spread": "spread",
        "row_weights:c": "row_weights:c",
        "estimates:c": "estimates:c",
        "steps": "steps",
        "rounds": "rounds",
        "round_began": "round_began",
        "next_proof": "next_proof",
        "newton.radius": "newton.radius",
        "newton.steps": "newton.steps",
        "newton.products": "newton.products",
        "newton.is_solved": "newton.is_solved",
        "newton.memory.scale": "newton.memory.scale",
        "newton.memory.pairs:x": "newton.memory.pairs:x",
        "progress.error": "progress.error",
        "progress.idle_steps": "progress.idle_steps",
    },
    "rom": {
        **_TRUST_REGION,
        "snapshots:u": "model.snapshots:u",
        "residual.share": "residual.share",
    },
    "rsnk": {
        **_BARRIER_ITERATION,
        "adjoint:u": "steps.adjoint:u",
        "filter.entries": "steps.filter.entries",
        "largest_residual": "steps.first_residual",
        "learnt.hessian:x": "steps.preconditioner.design.factor:x",
        "learnt.has_learnt": "steps.preconditioner.design.has_learnt",
    },
    "sqp": {**_BARRIER_ITERATION, "adjoint:u": "steps.adjoint:u"},
    "tron": _TRUST_REGION,
}

_ENTRY = re.compile(r"(.*)\[(\d+)\]")


def to_stored(snapshot: Snapshot, method: Named) -> dict[str, Any]:
    """A snapshot's values under their stored names.

    Raises:
        LookupError: If a method has a table, and that lacks one of its fields.
    """
    names, stored = _names(method, snapshot), dict[str, Any]()
    if missing := snapshot.keys() - names.keys():
        raise LookupError(f"{__name__} has no stored name for {', '.join(sorted(missing))}.")
    for path, name in sorted(names.items(), key=lambda row: row[1]):
        if path not in snapshot:
            continue
        if entry := _ENTRY.fullmatch(name):
            stored.setdefault(entry[1], []).append(snapshot[path])
        else:
            stored[name] = snapshot[path]
    return stored


def from_stored(stored: Mapping[str, Any], method: Named) -> dict[str, Any]:
    """The reverse. What the method has no use for, with the options that it has now, is dropped."""
    snapshot = {}
    for path, name in _names(method, stored).items():
        if (entry := _ENTRY.fullmatch(name)) and entry[1] in stored:
            snapshot[path] = stored[entry[1]][int(entry[2])]
        elif name in stored:
            snapshot[path] = stored[name]
    return snapshot


def _names(method: Named, values: Mapping[str, Any]) -> dict[str, str]:
    if method.name not in METHODS:
        return DRIVER | {path: path for path in values if path.startswith(METHOD)}
    options, rows = vars(method), METHODS[method.name].items()
    return DRIVER | {METHOD + path: name.format_map(options) for path, name in rows}
