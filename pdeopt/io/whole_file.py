"""Replacing a file in one step, so that a kill or a full disk leaves the old one whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path, draft_name: str | None = None) -> Iterator[Path]:
    """Gives a draft to write, by default `<name>.tmp`. It becomes the file unless that fails."""
    draft = path.with_name(draft_name or f"{path.name}.tmp")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def replace_text(path: Path, text: str) -> None:
    """Replace a text file."""
    with replacing(path) as draft:
        # A path's undecodable bytes reach the text as surrogates, which UTF-8 cannot hold.
        draft.write_text(text, encoding="utf-8", errors="replace")
