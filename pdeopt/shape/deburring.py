"""Takes the roughness of single facets off a free surface in space, before it is meshed anew.

No smooth step can remove such a burr, and a new mesh would take it for a feature and keep it.
"""

import numpy as np
import scipy.sparse

from pdeopt.io.mesh.data import Points
from pdeopt.io.mesh.remeshing.motion import moved
from pdeopt.io.mesh.remeshing.simplices import faces, found
from pdeopt.shape.boundary import Boundary, Hinges

# The two factors of Taubin, "A signal processing approach to fair surface design". The second
# undoes the shrinking that the first causes.
_FACTORS, _PASSES = (0.5, -0.52), 6


def deburred(boundary: Boundary, x: Points) -> Points:
    """The nodes, each drawn towards its neighbours. On a ridge, only those along it count."""
    edges = faces(boundary.facets[boundary.is_free], 2)[0]
    is_line = found(edges, Hinges.of(x, boundary.facets).rims[boundary.is_smooth]) < 0
    lines = np.bincount(edges[is_line].ravel(), minlength=len(x))
    nodes, others = edges.ravel(), edges[:, ::-1].ravel()
    pulls = np.where(lines[nodes] == 2, is_line.repeat(2), lines[nodes] < 2)
    nodes, others = nodes[pulls], others[pulls]
    weights = 1 / np.bincount(nodes)[nodes]
    means = scipy.sparse.csr_array((weights, (nodes, others)), shape=(len(x), len(x)))
    umbrella, smooth = means - scipy.sparse.diags_array(means.sum(axis=1)), x.copy()
    for factor in _FACTORS * _PASSES:
        smooth += factor * (boundary.leeway @ (umbrella @ smooth)[..., None])[..., 0]
    return moved(x, boundary.cells, smooth - x)
