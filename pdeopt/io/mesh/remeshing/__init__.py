"""New meshes of the same body, with the same groups. The work is serial."""

from pdeopt.io.mesh.remeshing.refine import refine, refined
from pdeopt.io.mesh.remeshing.remesh import remeshed

__all__ = ["refine", "refined", "remeshed"]
