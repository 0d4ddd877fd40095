"""What `Result.plot` keeps of a run, and the figure that it makes."""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

from mpi4py import MPI

from pdeopt.driver.result import Result
from pdeopt.fem.solution import SolutionFields
from pdeopt.io.fields.pictures import draw_grids
from pdeopt.io.fields.sampling import Grid
from pdeopt.io.fields.vtk import grids
from pdeopt.io.report.convergence import (
    History,
    Meshing,
    mark_remeshings,
    plot_objective,
    plot_residuals,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SHARED_BYTES = 16e6  # of one field, which every rank keeps whole
_WIDTH, _CURVES_HEIGHT, _TALLEST_PICTURE = 9.6, 3.6, 4.2  # inches


class Plotter:
    """Plots a Result, from plain copies of its design. Making one is collective; calling is not.

    The copies outlast a change of the user's Functions, and keep no part of the problem alive.
    Every rank has all of them, so that `if rank == 0: result.plot()` cannot hang.
    """

    def __init__(
        self, fields: SolutionFields | None, tol: float, drawn: Sequence[bytes] = ()
    ) -> None:
        self._tol, self._drawn = float(tol), drawn  # The PNGs that a folder has of the design.
        self._designs: dict[str, list[Grid]] = {}
        self._too_large: list[str] = []
        if fields is None:
            return
        with fields.deformed():
            for name, function in fields.design.items():
                ((grid, comm),) = grids({"part": function})
                self._keep(name, grid, comm)

    def __call__(self, result: Result) -> "Figure":
        """The convergence, above a picture of each control that is a field."""
        from matplotlib import pyplot  # Late: it is slow to load, and chooses a backend.

        pngs = self._drawn or draw_grids(self._designs)
        images = [pyplot.imread(io.BytesIO(png)) for png in pngs]
        columns = min(len(images), 2)
        rows = [images[first : first + 2] for first in range(0, len(images), 2)]
        slopes = [max(image.shape[0] / image.shape[1] for image in row) for row in rows]
        heights = [_CURVES_HEIGHT, *(min(s * _WIDTH / columns, _TALLEST_PICTURE) for s in slopes)]
        figure = pyplot.figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
        cells = figure.add_gridspec(len(heights), 2, height_ratios=heights)

        history = History.of(
            (getattr(record, name) for name in History._fields) for record in result.history
        )
        plot_objective(figure.add_subplot(cells[0, 0]), history)
        plot_residuals(figure.add_subplot(cells[0, 1]), history, self._tol)
        meshing = Meshing.of(record.details for record in result.history)
        for axes in figure.axes:
            mark_remeshings(axes, meshing.remeshings(history))
        for number, image in enumerate(images):
            row, column = divmod(number, 2)
            axes = figure.add_subplot(cells[1 + row, column if columns > 1 else slice(None)])
            axes.imshow(image)
            axes.set_axis_off()
        verdict = f"{result.method}: {result.status.value.replace('_', ' ')}"
        figure.suptitle(verdict, parse_math=False)
        if self._too_large:
            note = f"Too large to keep on every rank: {', '.join(self._too_large)}. "
            figure.supxlabel(note + "The output folder has it.", fontsize=9, parse_math=False)
        return figure

    def _keep(self, name: str, grid: Grid, comm: MPI.Comm) -> None:
        arrays = [grid.points, grid.cells, *grid.point_data.values(), *grid.cell_data.values()]
        if comm.size > 1 and comm.allreduce(sum(a.nbytes for a in arrays)) > _MOST_SHARED_BYTES:
            self._too_large.append(name)
        else:
            self._designs[name] = comm.allgather(grid)
