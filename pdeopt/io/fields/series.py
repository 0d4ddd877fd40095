"""The design's history, as a time series for ParaView."""

import re
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

from dolfinx import fem

from pdeopt.core.errors import on_root
from pdeopt.io.fields.vtk import write_fields
from pdeopt.io.whole_file import replace_text

_NAME = "design_history"
_FRAME_FILE = re.compile(r"iteration_([0-9]+)(?:_[0-9]+)?\.(?:pvtu|[0-9]+\.vtu)")

SERIES_FILES = re.compile(rf"{_NAME}\.pvd(?:\.tmp)?|{_NAME}/{_FRAME_FILE.pattern}")
"""Fully matches the path, from the run folder, of every file that a Series may write."""


class Series:
    """`folder/design_history.pvd`, whose time is the iteration, and its frames.

    The .pvd file lists only whole frames, whenever the run is killed.
    """

    def __init__(self, folder: Path, comm: MPI.Comm) -> None:
        self._index, self._folder, self._comm = folder / f"{_NAME}.pvd", folder / _NAME, comm
        self._frames: dict[int, list[str]] = {}  # On rank 0: the .pvtu file of each mesh.
        self._latest: int | None = None

    def add(self, iteration: int, functions: Mapping[str, fem.Function]) -> None:
        """Write a frame, and drop those of this iteration or later, from any run. Collective.

        Raises:
            OSError: On every rank, if any could not write. The earlier frames stay readable.
        """
        if not functions:
            return
        if self._latest is None or iteration <= self._latest:
            on_root(self._comm, lambda: self._keep_before(iteration))
        self._latest = iteration

        def write() -> list[Path]:
            return write_fields(self._folder, functions, f"iteration_{iteration:05}")

        mesh = next(iter(functions.values())).function_space.mesh
        is_replicated = mesh.comm.size < self._comm.size
        files = on_root(self._comm, write) if is_replicated else write()
        frame = [file.name for file in files if file.suffix == ".pvtu"]
        on_root(self._comm, lambda: self._publish({**self._frames, iteration: frame}))

    def _keep_before(self, first: int) -> None:
        matches = [_FRAME_FILE.fullmatch(file.name) for file in self._folder.glob("*")]
        files = {match[0]: int(match[1]) for match in matches if match}
        listed = self._listed()
        kept: dict[int, list[str]] = {}
        for name, iteration in sorted(files.items()):
            if iteration < first and name.endswith(".pvtu") and (listed is None or name in listed):
                kept.setdefault(iteration, []).append(name)
        self._publish(kept)  # First, so that the index never names a file that has gone.
        for name, iteration in files.items():
            if iteration not in kept:
                (self._folder / name).unlink()

    def _listed(self) -> set[str] | None:
        """The files that are known to be whole, or None if the index cannot say."""
        try:
            entries = ElementTree.parse(self._index).iter("DataSet")
        except FileNotFoundError:
            return set()
        except ElementTree.ParseError:
            return None
        return {entry.get("file", "").rpartition("/")[2] for entry in entries}

    def _publish(self, frames: dict[int, list[str]]) -> None:
        if frames:
            entries = "".join(
                f'    <DataSet timestep="{iteration}" part="{part}" file="{_NAME}/{name}"/>\n'
                for iteration, names in sorted(frames.items())
                for part, name in enumerate(names)
            )
            replace_text(
                self._index,
                '<?xml version="1.0"?>\n<VTKFile type="Collection" version="1.0">\n'
                f"  <Collection>\n{entries}  </Collection>\n</VTKFile>\n",
            )
        else:
            self._index.unlink(missing_ok=True)
        self._frames = frames
