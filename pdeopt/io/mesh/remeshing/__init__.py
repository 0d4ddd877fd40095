"""New meshes of the same body, with the same groups. All of it is serial."""

from pdeopt.io.mesh.remeshing.refine import refined
from pdeopt.io.mesh.remeshing.remesh import remeshed

__all__ = ["refined", "remeshed"]
