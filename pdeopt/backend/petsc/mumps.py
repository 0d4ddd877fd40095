"""MUMPS's numbered controls and reports (ICNTL, CNTL and INFOG), by name."""

from petsc4py import PETSc

# Without ScaLAPACK on the last front, the count of negative pivots is complete.
EXACT_INERTIA = {"mat_mumps_icntl_13": 1}
NO_SCALING = {"mat_mumps_icntl_8": 0}
NESTED_DISSECTION = {"mat_mumps_icntl_7": 5}  # By METIS.
ANALYSIS_IN_PAIRS = {"mat_mumps_icntl_15": -2}  # The ordering keeps rows 2i and 2i + 1 together.

_STATUS, _NEGATIVE_PIVOTS = 1, 12  # Entries of INFOG.
_WORKSPACE_MARGIN = 14  # An entry of ICNTL, in per cent.
_PIVOT_THRESHOLD = 1  # An entry of CNTL.
_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)
_MEMORY_ERRORS = (-5, -7, -13, -19)


def pivot_threshold(threshold: float) -> dict[str, object]:
    """The option for the least size of a pivot, relative to the other entries of its column."""
    return {f"mat_mumps_cntl_{_PIVOT_THRESHOLD}": threshold}


class Factors:
    """A factorization by MUMPS, which may have failed."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix

    def negative_pivots(self) -> int:
        """Their number. For LDLᵀ it is that of the matrix's negative eigenvalues."""
        return int(self._matrix.getMumpsInfog(_NEGATIVE_PIVOTS))

    def lacked_workspace(self) -> bool:
        """Whether pivoting made more fill than the analysis had left room for."""
        return self._matrix.getMumpsInfog(_STATUS) in _WORKSPACE_ERRORS

    def lacked_memory(self) -> bool:
        """Whether MUMPS could not have the memory that it asked for."""
        return self._matrix.getMumpsInfog(_STATUS) in _MEMORY_ERRORS

    def larger_workspace(self) -> dict[str, object]:
        """The option that leaves about three times this factorization's margin for fill."""
        margin = max(self._matrix.getMumpsIcntl(_WORKSPACE_MARGIN), 0)
        return {f"mat_mumps_icntl_{_WORKSPACE_MARGIN}": 3 * margin + 20}

    def set_pivot_threshold(self, threshold: float) -> None:
        """Change it for the next factorization. MUMPS reads its options only at the analysis."""
        self._matrix.setMumpsCntl(_PIVOT_THRESHOLD, threshold)
