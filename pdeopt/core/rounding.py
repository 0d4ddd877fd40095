"""How much of a computed value may be rounding error, as a share of that value."""

ASSEMBLY_NOISE = 1e-12  # After a sum over many cells.
SOLVE_NOISE = 1e-8  # After an ill-conditioned or iterative solve for the state.
