"""What is known of a mesh by name, which the output finds from the mesh alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from dolfinx.mesh import Mesh

if TYPE_CHECKING:
    from pdeopt.fem.part import Entities, Group


@dataclass
class Labels:
    """They hold no reference to their mesh, and so last exactly as long as it does.

    Attributes:
        members: This rank's entities in every group, ghosts included.
        names: The name of each group that has one.
        file: The name of the file that the mesh was read from, without its folder.
    """

    members: "Mapping[Group, Entities]" = field(default_factory=dict)
    names: "Mapping[Group, str]" = field(default_factory=dict)
    file: str | None = None


_labels: WeakKeyDictionary[Mesh, Labels] = WeakKeyDictionary()


def labels_of(mesh: Mesh) -> Labels:
    """The groups of the last Part that was made of a mesh, even if that Part is gone."""
    return _labels.setdefault(mesh, Labels())
