"""Named arrays and a JSON header in one .npz file, which is whole or absent. No pickle is used."""

import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pdeopt.core.errors import ProblemError
from pdeopt.io.whole_file import replacing

FORMAT_VERSION = 1


class DamagedError(Exception):
    """A file is not as it was written."""


def write_archive(path: Path, values: Mapping[str, Any], *, old_to: Path | None = None) -> None:
    """Replace a file in one step, once the new one is on the disk.

    Args:
        path: The file.
        values: Arrays, and whatever JSON can hold.
        old_to: Where the file that is there goes.
    """
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    header = {
        "format_version": FORMAT_VERSION,
        "arrays": list(arrays),
        "values": {name: value for name, value in values.items() if name not in arrays},
    }
    text = json.dumps(header, default=lambda scalar: scalar.item())
    with replacing(path) as draft:
        with draft.open("wb") as file:
            encoded = np.frombuffer(text.encode(), np.uint8)
            np.savez(file, *arrays.values(), header=encoded, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if old_to is not None and path.exists():
            path.replace(old_to)


def read_archive(path: Path) -> dict[str, Any]:
    """The values.

    Raises:
        DamagedError: If the file is cut short, or a checksum fails.
        ProblemError: If a later release wrote it.
    """
    try:
        with path.open("rb") as file:
            if name := zipfile.ZipFile(file).testzip():
                raise ValueError(f"the checksum of {name} fails")
            file.seek(0)
            members = np.load(file, allow_pickle=False)
            header = json.loads(members["header"].tobytes())
            if (version := int(header["format_version"])) <= FORMAT_VERSION:
                arrays = {name: members[f"arr_{n}"] for n, name in enumerate(header["arrays"])}
                return {**header["values"], **arrays}
    except Exception as error:  # Damage can raise almost any kind, within zipfile and NumPy.
        raise DamagedError(f"{path} is damaged ({error})") from error
    raise ProblemError(
        f"{path} has format version {version}, and this pdeopt reads up to {FORMAT_VERSION}. "
        "Upgrade pdeopt."
    )
