"""What pdeopt stands on, and all that is peculiar to it: DOLFINx, PETSc, MPI and file locks."""
