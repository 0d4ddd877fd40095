"""The survey of all that a solution stands on."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeopt.backend.fenicsx.spaces import array_of, given_name
from pdeopt.fem.solution import SolutionFields, unused
from pdeopt.fem.survey.loads import Load, loads_of
from pdeopt.fem.survey.meshes import mesh_facts
from pdeopt.fem.survey.places import Places
from pdeopt.fem.survey.supports import Support, supports_of
from pdeopt.fem.survey.unknowns import fields_of, physical_states

_MOST_ENTRIES = 81  # of a Constant that is listed


@dataclass(frozen=True)
class Survey:
    """The meshes, supports and loads of a solution, as a `shape` has left them.

    Attributes:
        facts: The entries for result.json.
        acting: The supports and loads on each mesh, by the labels that they have there: S1, L1, ...
    """

    facts: dict[str, Any]
    acting: dict[Mesh, dict[str, Support | Load]]

    @classmethod
    def of(cls, fields: SolutionFields) -> Self:
        """At the point that the user's Functions hold. Collective."""
        names = fields.names
        states = [pde.function for system in fields.systems for pde in system.pdes]
        unknowns = {names[each]: each for each in (*states, *fields.controls.values())}
        meshes = dict.fromkeys(function.function_space.mesh for function in unknowns.values())
        with fields.deformed():
            places = {mesh: Places(mesh, mesh.geometry.x.copy()) for mesh in meshes}

        acting: dict[Mesh, dict[str, Support | Load]] = {mesh: {} for mesh in meshes}
        rows: dict[str, list[dict[str, Any]]] = {"supports": [], "loads": []}
        unread = []
        for system in fields.systems:
            controls = list(map(array_of, system.controls.given))
            for pde in physical_states(system):
                mesh = pde.function.function_space.mesh
                parts = fields_of(names[pde.function], pde.function)
                of_state: list[Support | Load] = [*supports_of(pde, parts, controls, places[mesh])]
                unread.append(name := names[pde.function])
                with dispensable(f"find the loads on '{name}'"):
                    of_state += list(loads_of(system, pde, parts, places[mesh]))
                    unread.pop()
                for found in of_state:
                    kind = "supports" if isinstance(found, Support) else "loads"
                    label = f"{kind[0].upper()}{len(rows[kind]) + 1}"
                    acting[mesh][label] = found
                    rows[kind].append({"label": label, **_row(found)})

        objectives = [system.objective_name for system in fields.systems]
        facts = {
            "objective_name": " + ".join(filter(None, objectives)) or None,
            "constants": dict(sorted(_constants(fields))),
            "meshes": [mesh_facts(each, unknowns) for each in places.values()],
            "scenarios": fields.scenarios,
            "unread_loads": unread,
        }
        return cls(facts | rows, acting)


@contextmanager
def dispensable(task: str) -> Iterator[None]:
    """Turn a failure into a warning: an unusual form or element must not cost a run its results."""
    try:
        yield
    except Exception as error:
        warnings.warn(f"Could not {task}: {error!r}", RuntimeWarning, stacklevel=3)


def _row(found: Support | Load) -> dict[str, Any]:
    place = found.place
    row: dict[str, Any] = {"field": found.field, "group": place.group, "where": place.words}
    if isinstance(found, Load):
        figures = {"resultant": found.resultant, "magnitude": found.magnitude}
        return row | figures | {"varies_with": found.varies_with}
    least, greatest = _numbers(np.array(found.values))
    values = {"least": least, "greatest": greatest, "controlled": found.is_controlled}
    return row | {"components": found.components} | values


def _constants(fields: SolutionFields) -> Iterator[tuple[str, Any]]:
    """Those in the forms that have a `name`, or that a variable of the main script holds."""
    script = vars(sys.modules["__main__"]).items()
    variables = {value: name for name, value in script if isinstance(value, fem.Constant)}
    forms = [form for system in fields.systems for form in system.forms]
    taken: set[str] = set()
    for constant in dict.fromkeys(each for form in forms for each in form.constants()):
        name = given_name(constant) or variables.get(constant)
        if name and np.size(constant.value) <= _MOST_ENTRIES:
            taken.add(name := unused(str(name), taken))
            yield name, _numbers(constant.value)


def _numbers(values: Any) -> Any:
    """As JSON holds them."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()
