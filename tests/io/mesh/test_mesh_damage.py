"""Files cut short or corrupted at random give a mesh or a ProblemError, and nothing else."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import FORMATS, convert, save, save_xdmf

from pdeopt.core.errors import ProblemError
from pdeopt.io.mesh.read import read_mesh

NUMBERS = [b"0", b"1", b"2", b"7", b"-1", b"0.5", b"nan", b"1e308", b"2147483648", b"9" * 30, b""]


@pytest.fixture(params=[*FORMATS, "dolfinx", "mixed", "inline", "h5"], ids=str)
def files(request, tmp_path):
    """A mesh to read, and the file of it to damage."""
    path, xdmf = tmp_path / "block.msh", tmp_path / "block.xdmf"
    match request.param:
        case (version, binary):
            return save(path, version=version, binary=binary, order=2), path
        case "dolfinx":
            return save_xdmf(xdmf), xdmf
        case form:
            convert(save(path), xdmf, inline=form == "inline")
            return xdmf, xdmf.with_suffix(".h5") if form == "h5" else xdmf


def test_a_file_cut_anywhere_is_refused(files):
    path, damaged = files
    data = damaged.read_bytes()

    @settings(max_examples=50)
    @given(st.integers(0, len(data.rstrip()) - 1))
    def check(length):
        damaged.write_bytes(data[:length])
        with pytest.raises(ProblemError, match=r"cut short|empty|neither"):
            read_mesh(path)

    check()


@pytest.mark.filterwarnings("ignore:In .*block:UserWarning")
def test_any_damage_gives_an_error_or_a_sound_mesh(files):
    path, damaged = files
    data = damaged.read_bytes()
    spans = [match.span() for match in re.finditer(rb"[\d.]+", data)]
    anywhere = st.builds(lambda at, n: (at, at + n), st.integers(0, len(data)), st.integers(0, 9))

    @settings(max_examples=100)
    @given(
        st.tuples(anywhere, st.binary(max_size=4))
        | st.tuples(st.sampled_from(spans), st.sampled_from(NUMBERS)),
        st.booleans(),
    )
    def check(change, overwrite):
        (start, end), noise = change
        damaged.write_bytes(data[:start] + noise + data[start + len(noise) if overwrite else end :])
        try:
            mesh = read_mesh(path).mesh
        except ProblemError:
            return
        cells = mesh.geometry.dofmaps[0]
        assert np.isfinite(mesh.geometry.x[cells]).all()
        assert np.diff(np.sort(cells)).all()

    check()
