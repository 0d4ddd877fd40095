"""The names and the format of a run folder's files, on which its writer and its readers agree."""

import re

SUMMARY = "result.json"
SUMMARY_VERSION = 1
HISTORY = "history.csv"
REPORT = "report.html"
DESIGN = "design.npz"
COARSER = "coarser"  # The folder, within a run's own, of the run on the next coarser mesh.
COARSER_TIMING = "coarser meshes"  # The entry of those runs in the timings.
LAYOUT = "layout"  # That of the run on a density, from which a shape run has fitted its part.
LAYOUT_TIMING = "layout"  # The entry of that run and the fit in the timings.
CHECKPOINTS = "checkpoint.npz", "checkpoint.previous.npz"

# A file is written under its name with ".tmp", which a kill may leave behind.
CHECKPOINT_FILES = re.compile(r"checkpoint(\.previous)?\.npz(\.tmp)?")

RESULT_FILES = re.compile(
    r"(result\.json|history\.csv|report\.html|design\.npz)(\.tmp)?|solid\.(stl|png)"
    r"|fields(_\d+)?\.(pvtu|\d+\.vtu)"
    r"|((design|report_(mesh|deformed|state))(_\d+)?|(constraint|multiplier)_\d+)\.png"
)
"""Every name that the end of a run may write, but for those below."""

EXPORT_FILES = re.compile(r"(part(_\d+)?|solid)\.(msh|stl|svg|dxf)")
"""The design for other programs. Users give their own files such names, so they betray no run."""

PICTURE_FILES = re.compile(
    r"(design|solid|report_(?:mesh|deformed|state)|constraint|multiplier)(?:_[0-9]+)?\.png"
)
"""The pictures that the report shows. The group is the picture's kind."""
