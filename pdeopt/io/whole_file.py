"""Replacing a text file in one step."""

from pathlib import Path


def replace_text(path: Path, text: str) -> None:
    """Write through `<name>.tmp`, so that a kill or a full disk leaves the old file whole."""
    draft = path.with_name(path.name + ".tmp")
    try:
        # A path's undecodable bytes reach the text as surrogates, which UTF-8 cannot hold.
        draft.write_text(text, encoding="utf-8", errors="replace")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
