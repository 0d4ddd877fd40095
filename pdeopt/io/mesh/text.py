"""Text and runs of numbers, as mesh files hold them."""

import codecs
from typing import Any

import numpy as np
from numpy.typing import NDArray


def plain(data: bytes) -> bytes:
    """The data, as UTF-8 if it was UTF-16, and with line feeds if it had only carriage returns."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    return data if b"\n" in data else data.replace(b"\r", b"\n")


def decode(data: bytes) -> str:
    """Unicode if the data is valid as that, or else the Western code page of Windows."""
    try:
        return plain(data).decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def numbers(text: bytes) -> NDArray[np.float64]:
    """The numbers in a text. Raises ValueError if it holds anything else."""
    # NumPy reads a blank text as -1.
    return np.empty(0) if text.isspace() else np.fromstring(text, sep=" ")


def are_whole(values: NDArray[Any]) -> bool:
    """Whether these floating-point values are integers, and small enough to be exact."""
    with np.errstate(invalid="ignore", over="ignore"):
        return bool(np.all((np.abs(values) < 2.0**53) & (values == values.round())))


def alike(values: NDArray[Any], width: int, header: slice) -> NDArray[Any]:
    """The leading records of this width, up to the first whose header columns differ."""
    rows = values[: len(values) // width * width].reshape(-1, width)
    end = 1
    while end < len(rows):  # in growing windows, so that a short run costs little
        differs = (rows[end : 4 * end, header] != rows[0, header]).any(axis=1)
        if differs.any():
            return rows[: end + differs.argmax()]
        end *= 4
    return rows
