"""What a run hands to one on another mesh: its design, stage, multipliers and penalties."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdeopt.core.compiled import CompiledProblem
from pdeopt.core.model import Model
from pdeopt.driver.convergence import Design
from pdeopt.driver.restarts import WarmStart
from pdeopt.fem.compiled import forms_within
from pdeopt.io.folder.densities import described_densities, fitted_densities
from pdeopt.io.folder.designs import described_design, fit_design, within

type Handover = Mapping[str, Any]  # The content of design.npz.

_DUALS = "duals."


def handed_over(problem: CompiledProblem, model: Model, design: Design) -> Handover:
    """That of a design which the problem holds now. Rank 0 gets it whole. Collective."""
    estimates = WarmStart(design.multipliers, design.penalties, design.stage)
    return described_design(problem.design()) | described_estimates(problem, model, estimates)


def described_estimates(
    problem: CompiledProblem, model: Model, estimates: WarmStart
) -> dict[str, Any]:
    """All of it but the design. Rank 0 gets it whole. Collective."""
    stored: dict[str, Any] = {"stage": estimates.stage}
    vectors = [each for each in (estimates.multipliers, estimates.penalties) if each is not None]
    if problem.cases and model.limits.layout.size:
        rows = np.concatenate([problem.by_case(model, vector) for vector in vectors])
        duals = described_densities(forms_within(problem), rows) | {"cases": problem.cases}
        stored |= {_DUALS + name: value for name, value in duals.items()}
    return stored


def take_over(stored: Handover, problem: CompiledProblem, model: Model, source: str) -> WarmStart:
    """Make its design the model's start wherever that is free, and give the rest. Collective.

    Args:
        stored: The handover, whole on every rank.
        problem: The one that takes it.
        model: That problem's.
        source: What a message calls the run that it comes from.
    """
    fit_design(stored, problem.design(), problem.comm, source)
    model.start = np.where(model.bounds.is_free, problem.model().start, model.start)
    return fitted_estimates(stored, problem, model)


def fitted_estimates(stored: Handover, problem: CompiledProblem, model: Model) -> WarmStart:
    """Those that have been described, as far as they fit this problem. Collective."""
    duals, stage = within(stored, _DUALS), stored.get("stage")
    if duals.get("cases") != problem.cases:
        return WarmStart(stage=stage)
    if (rows := fitted_densities(forms_within(problem), duals)) is None:
        return WarmStart(stage=stage)
    multipliers, *penalties = (
        problem.from_cases(model, each) for each in np.split(rows, len(rows) // problem.cases)
    )
    return WarmStart(multipliers, next(iter(penalties), None), stage)
