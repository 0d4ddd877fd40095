"""A limit on the stress in the material, wherever there is any."""

from dataclasses import replace

import ufl
from dolfinx import fem

from pdeopt.backend.fenicsx.symbolic import terminals
from pdeopt.core.errors import ProblemError
from pdeopt.core.schedule import SHARPNESSES
from pdeopt.fem.functionals import Constraint, Expression, Pointwise
from pdeopt.fem.stages import Sharpness
from pdeopt.topology.arguments import require
from pdeopt.topology.material import simp

_PENALTY, _VOID = 3.5, 1e-4  # Those of the published constraint, whatever the problem's own are.
_RELAXATION = 0.0025
# A row's weight is this power of the stiffness, above a floor. With equal weights no void would
# form, and with the stiffness itself the grey cells would be the last to heed their limit.
_WEIGHT, _FLOOR = 0.8, 0.003


def stress_limit(
    stress: Expression,
    solid: Expression,
    limit: Expression,
    space: fem.FunctionSpace,
    *,
    region: ufl.Measure | None = None,
    name: str = "stress",
) -> Constraint:
    """The constraint that the material carries at most `limit`, relaxed so that a void may form.

    With Λ = stress / limit − 1 and the stiffness k of the density, it holds where
    k Λ (Λ² + 1) ≤ 0.0025 (1 − k). The left side is that of Giraldo-Londoño and Paulino,
    "PolyStress: a Matlab implementation for topology optimization with local stress constraints
    using the augmented Lagrangian method". Here it is solved for Λ, so that each row is linear in
    the stress, and in the solid is stress / limit ≤ 1.

    Args:
        stress: Any scalar measure, such as von Mises's, of the stress that the solid material would
            have at the present strain.
        solid: The physical density.
        limit: A positive number, Constant or Function.
        space: Where to impose it, as for a Pointwise: DG0 gives each cell's centre.
        region: A cell measure such as `dx(2)`, to impose it in those cells alone.
        name: What the output calls it.
    """
    for what, given in {"stress": stress, "solid": solid}.items():
        if not isinstance(given, ufl.core.expr.Expr) or given.ufl_shape:
            hint = " Give a measure of it, such as von Mises's." * (what == "stress")
            raise ProblemError(f"`{what}` must be a scalar UFL expression.{hint}")
    require(limit, "limit", lambda value: value > 0, "positive")
    stiffness = simp(solid, _PENALTY, void=_VOID)
    excess = stress / limit - 1 - _root(_relaxation(solid) * (1 - stiffness) / stiffness)
    weight = (_FLOOR + (1 - _FLOOR) * stiffness) ** _WEIGHT
    relaxed = Pointwise(1 + weight * excess, space, region=region, name=name) <= 1
    in_material = Pointwise(ufl.conditional(solid > 0.5, stress, 0.0), space, region=region)
    return replace(relaxed, unrelaxed=in_material <= limit)


def _relaxation(solid: Expression) -> Expression:
    """It is larger while a projection is still soft, and leaves every member a wide grey edge."""
    sharpness = next((each for each in terminals(solid) if isinstance(each, Sharpness)), None)
    return _RELAXATION * (1.0 if sharpness is None else (SHARPNESSES[-1] / sharpness) ** 2)


def _root(value: Expression) -> Expression:
    """The Λ with Λ³ + Λ = value, by Cardano's formula."""
    cube_root = ufl.exp(ufl.ln(value / 2 + ufl.exp(ufl.ln(value**2 / 4 + 1 / 27) / 2)) / 3)
    return cube_root - 1 / (3 * cube_root)
