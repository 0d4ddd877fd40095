"""The part of the page in which a 3D design can be turned. viewer.js makes it work."""

import base64
import hashlib
from importlib.resources import files

from pdeopt.io.report.markup import Html, note, tag
from pdeopt.io.report.surface import Surface

_HELP = (
    "Drag or use the arrow keys to turn it. Scroll, pinch or press + and − to zoom. Drag with "
    "Shift or two fingers to move it. Double-click or press 0 to begin again."
)


def viewer(surface: Surface, fallback: str) -> str:
    """The script hides the fallback, which stays for print and wherever no script runs."""
    is_short = len(surface.vertices) <= 2**16
    arrays = {
        "data_vertices": surface.vertices,
        "data_triangles": surface.triangles.astype("<u2" if is_short else "<u4"),
    }
    canvas = tag(
        "canvas",
        tabindex="0",
        role="img",
        aria_label="The design in 3D",
        data_step=repr(float(surface.step)),
        **{name: base64.b64encode(array.tobytes()).decode() for name, array in arrays.items()},
    )
    remark = " The surface is simplified here; the STL file has all of it." * surface.is_simplified
    live = tag("div", canvas, note(_HELP + remark), class_="live")
    return tag("div", live, tag("div", fallback, class_="still"), class_="viewer")


def script() -> tuple[Html, str]:
    """The script's element, and the source by which the page's policy allows it and no other."""
    source = files(__package__).joinpath("viewer.js").read_text(encoding="utf-8")
    digest = base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()
    return tag("script", Html(source)), f"'sha256-{digest}'"
