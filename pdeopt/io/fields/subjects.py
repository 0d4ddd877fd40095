"""The pictures that a solution gets, and what counts as noise in each."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from pdeopt.backend.fenicsx.spaces import block_size, cell_nodes
from pdeopt.core.box import Box
from pdeopt.driver.result import Result
from pdeopt.fem.functionals import Constraint
from pdeopt.fem.shape import Shape
from pdeopt.fem.solution import SolutionFields
from pdeopt.fem.survey.loads import Load
from pdeopt.fem.survey.places import Places
from pdeopt.fem.survey.supports import Support
from pdeopt.fem.survey.unknowns import displacement_in, physical_states
from pdeopt.fem.survey.whole import Survey
from pdeopt.fem.system import FormSystem
from pdeopt.io.fields.drawing.jobs import Mark, Noise, Style, Values
from pdeopt.io.fields.pictures import Solid, Styled, Subject
from pdeopt.io.fields.sampling import parts, sample

type Pictures = dict[str, tuple[str, Subject]]

_VISIBLE = 0.08  # A displacement is drawn as at most this share of the mesh's size.
_ACTIVE = 1e-3  # A constraint whose values are all farther from its limits has no multipliers.


def pictures_of(fields: SolutionFields, survey: Survey, result: Result) -> Pictures:
    """The title and the subject of each file. Collective."""
    # An optimizer leaves errors of some tens of its tolerance, but a loose one hides no design.
    blur = min(100 * result.tol, 1e-3)
    pictures = _numbered("design", list(_designs(fields, blur)))
    if fields.solid is not None:
        pictures["solid.png"] = "solid", Solid(fields.solid)
    marked = [
        (
            "mesh, supports and loads" if acting else "mesh",
            _of_mesh(mesh, Style("mesh", marks=tuple(_marks(acting)))),
        )
        for mesh, acting in survey.acting.items()
        if mesh.geometry.dim > 1
    ]
    pictures |= _limited(fields, blur, result) | _states(fields)
    return pictures | _numbered("report_mesh", marked)


def magnifications(pictures: Pictures) -> dict[str, float]:
    """That of each picture of a deformed body, by its file's name."""
    return {
        file: subject.style.magnification
        for file, (_, subject) in pictures.items()
        if isinstance(subject, Styled) and subject.style.kind == "deformed"
    }


def _numbered(stem: str, named: Sequence[tuple[str, Subject]]) -> Pictures:
    return {f"{stem}_{n}.png" if n else f"{stem}.png": each for n, each in enumerate(named)}


def _designs(fields: SolutionFields, blur: float) -> Iterator[tuple[str, Subject]]:
    for shape in fields.shapes:
        window = _window(shape)
        title = "part" if window is None else "part, around the boundary that moves"
        yield title, _of_mesh(shape.mesh, Style("mesh", window=window))
    for control in fields.controls.values():
        if not any(_only_moves_the_mesh(control, system) for system in fields.systems):
            entries = np.concatenate([fields.starts[control], control.x.array])
            noise = Noise(blur, 0.01 * blur * _largest(entries, control.function_space.mesh))
            shown = fields.filtered.get(control, control)
            style = Style(noise=noise, is_linear=fields.solid is not None)
            yield fields.names[shown], Styled(shown, style)


def _limited(fields: SolutionFields, blur: float, result: Result) -> Pictures:
    """The values and the multipliers of each pointwise constraint."""
    pictures: Pictures = {}
    for number, (name, limited) in fields.constraints.items():
        constraint, multipliers = fields.limits[limited], fields.multipliers[limited]
        ends = dict.fromkeys((constraint.lower, constraint.upper))
        limits = tuple(end for end in ends if abs(end) < Box.HUGE)
        style = Style(noise=Noise(blur, 1e-12 * max(map(abs, limits), default=0.0)), limits=limits)
        # In the void, the values of a relaxed limit on the stress say nothing.
        solid = None if constraint.unrelaxed is None else _solid_under(limited, fields)
        # Each component has the limit, so that a magnitude would mislead.
        values = _worst_component(limited, constraint) if limited.ufl_shape else limited
        title = name + ", in the solid" * (solid is not None)
        title += " (worst component)" * bool(limited.ufl_shape)
        pictures[f"constraint_{number}.png"] = title, Styled(values, style, solid)
        noise = Noise(blur, _multiplier_noise(multipliers, values, limits, blur, result))
        priced = Styled(multipliers, Style(noise=noise))
        pictures[f"multiplier_{number}.png"] = fields.names[multipliers], priced
    return pictures


def _worst_component(values: fem.Function, constraint: Constraint) -> fem.Function:
    """At each node, that which is farthest beyond the limits or nearest to them."""
    space = values.function_space
    by_node = values.x.array.reshape(-1, block_size(space))
    excess = np.maximum(by_node - constraint.upper, constraint.lower - by_node)
    chosen = np.take_along_axis(by_node, excess.argmax(axis=1)[:, None], axis=1)[:, 0]
    worst = fem.Function(fem.functionspace(space.mesh, space.ufl_element().sub_elements[0]))
    worst.x.array[cell_nodes(worst.function_space)] = chosen[cell_nodes(space)]
    return worst


def _states(fields: SolutionFields) -> Pictures:
    """A displacement as the deformed body, and any other field in colours."""
    deformed: list[tuple[str, Subject]] = []
    others: list[tuple[str, Subject]] = []
    for pde in (pde for system in fields.systems for pde in physical_states(system)):
        moving, mesh = displacement_in(pde), pde.function.function_space.mesh
        # One part of a mixed state may be nothing but the rounding errors of another.
        style = Style(noise=Noise(absolute=1e-14 * _largest(pde.function.x.array, mesh)))
        for number, (name, part) in enumerate(parts(fields.names[pde.function], pde.function)):
            if number == moving:
                deformed.append(_deformed(name, part, _solid_under(part, fields)))
            elif not part.function_space.ufl_element().is_real:
                others.append((name, Styled(part, style)))
    return _numbered("report_deformed", deformed) | _numbered("report_state", others)


def _solid_under(function: fem.Function, fields: SolutionFields) -> fem.Function | None:
    """The density, if it is on the same mesh and has any solid."""
    mesh, solid = function.function_space.mesh, fields.solid
    if solid is None or solid.function_space.mesh is not mesh:
        return None
    return solid if mesh.comm.allreduce((solid.x.array > 0.5).any()) else None


def _of_mesh(mesh: Mesh, style: Style) -> Styled:
    return Styled(fem.Function(fem.functionspace(mesh, ("DG", 0))), style)


def _window(shape: Shape) -> Values | None:
    """The surroundings of the moved boundary in a plane, if it would be lost in the whole mesh."""
    mesh = shape.mesh
    if not mesh.topology.dim == mesh.geometry.dim == 2:
        return None
    with shape.applied():
        moved = Places(mesh, mesh.geometry.x.copy())
    boundary = moved.boundary()
    ends, before = moved.corners(1, boundary), Places(mesh, mesh.geometry.x).corners(1, boundary)
    moves = np.linalg.norm(ends - before, axis=2)
    box = moved.bounding_box(ends[moves > 1e-3 * _largest(moves, mesh)])
    size = (box[1] - box[0]).max()
    if not 0 < size < np.ptp(moved.extent, axis=0).max() / 4:
        return None
    return (box + 0.4 * size * np.array([[-1], [1]])).clip(*moved.extent)


def _marks(acting: Mapping[str, Support | Load]) -> Iterator[Mark]:
    for label, each in acting.items():
        place, is_load = each.place, isinstance(each, Load)
        if isinstance(each, Load):
            what, arrows = "loaded", each.arrows
        else:
            what = "held" if each.values == (0, 0) and not each.is_controlled else "given"
            names = (f"component {name}" if name.isdigit() else name for name in each.components)
            what += f" in {' and '.join(names)}" * bool(each.components)
            arrows = np.zeros((0, 3, 3))
        yield Mark(label, f"{place.words}: {each.field} {what}", is_load, place.outlines, arrows)


def _only_moves_the_mesh(control: fem.Function, system: FormSystem) -> bool:
    """The picture of the part then says all that its own would."""
    if system.shape is None:
        return False
    moves = system.shape.copies(control) or any(
        control in pde.residual.coefficients() for pde in system.shape.determined_by
    )
    return moves and not any(
        control in pde.residual.coefficients() for pde in physical_states(system)
    )


def _multiplier_noise(
    multipliers: fem.Function,
    values: fem.Function,
    limits: tuple[float, ...],
    blur: float,
    result: Result,
) -> float:
    """All of them if the constraint is slack, or if meeting it costs the objective nothing."""
    mesh, entries = values.function_space.mesh, values.x.array
    largest, unit = _largest(multipliers.x.array, mesh), _largest(entries, mesh)
    is_near = any((abs(entries - limit) <= _ACTIVE * unit).any() for limit in limits)
    is_broken = result.infeasibility > result.tol
    if not (mesh.comm.allreduce(is_near) or is_broken):
        return 2 * largest
    objectives = [record.objective for record in result.history]
    negligible = 0.01 * blur * min(abs(result.objective), float(np.ptp(objectives)))
    volume = np.prod(np.sort(_extent(mesh))[::-1][: mesh.topology.dim])
    return 2 * largest if 0 < largest * unit * volume <= negligible else 0.1 * blur * largest


def _deformed(name: str, moves: fem.Function, solid: fem.Function | None) -> tuple[str, Styled]:
    """It is true to scale if that shows it, and else magnified by a round number."""
    mesh = moves.function_space.mesh
    grid = sample(mesh, {"part": moves} | ({} if solid is None else {"solid": solid}))
    by_cell = {name: values[grid.cells] for name, values in grid.point_data.items()}
    by_cell |= {name: values[:, None] for name, values in grid.cell_data.items()}
    sizes = np.linalg.norm(by_cell["part"], axis=2)
    if solid is not None:  # The void may move by any amount.
        sizes = np.where(by_cell["solid"][..., 0] >= 0.5, sizes, 0.0)
    share = _largest(sizes, mesh) / _extent(mesh).max()
    factor = 1.0
    if share > 0 and not _VISIBLE / 2 < share < 0.5:
        power = 10.0 ** np.floor(np.log10(_VISIBLE / share))
        factor = float(
            f"{power * max(n for n in (0.5, 1, 2, 5) if n * power * share <= _VISIBLE):g}"
        )
    title = f"{name}, at a magnification of {factor:g}"
    return title, Styled(moves, Style("deformed", magnification=factor), solid)


def _largest(values: Values, mesh: Mesh) -> float:
    """The greatest finite size on any rank."""
    return max(mesh.comm.allgather(float(abs(values[np.isfinite(values)]).max(initial=0.0))))


def _extent(mesh: Mesh) -> Values:
    return np.ptp(Places(mesh, mesh.geometry.x).extent, axis=0)
