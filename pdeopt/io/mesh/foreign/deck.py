"""The lines of a text file, and how to say which of them is damaged."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pdeopt.core.errors import ProblemError
from pdeopt.io.mesh import text as mesh_text


def lines_of(path: Path, include: str = "", within: tuple[Path, ...] = ()) -> list[str]:
    """The lines that are not blank.

    Args:
        path: The file.
        include: The pattern of a line that stands for another file, whose name is its group.
        within: The files that include this one.
    """
    if path.resolve() in within:
        raise ProblemError(f"{path.name} includes itself.")
    text = mesh_text.decode(path.read_bytes()).replace("\xa0", " ").rstrip("\x1a\0")
    pattern, lines = re.compile(include or "(?!)", re.IGNORECASE), []
    for line in filter(None, map(str.rstrip, re.split(r"[\r\n]", text))):
        if match := pattern.match(line):
            lines += lines_of(beside(path, match[1]), include, (*within, path.resolve()))
        else:
            lines.append(line)
    return lines


def beside(path: Path, name: str) -> Path:
    """The file that another names, perhaps by its place on another machine."""
    given = Path(name.strip("\"' ").replace("\\", "/"))
    for candidate in (path.parent / given, path.parent / given.name):
        if candidate.is_file():
            return candidate
    raise ProblemError(f"it includes {name.strip()}, which is missing. Keep the files together.")


@contextmanager
def parsing(what: str) -> Iterator[None]:
    """A number that is missing or malformed here means that this part of the file is damaged."""
    try:
        yield
    except ProblemError:
        raise
    except (ValueError, LookupError, OverflowError, TypeError) as error:
        raise damaged(what, error) from None


def damaged(what: str, cause: object) -> ProblemError:
    """The error for a part of a file that does not hold what it should."""
    return ProblemError(f"{what} is damaged or cut short ({str(cause)[:120]}). Save it again.")
