"""All that is peculiar to PETSc and MUMPS. It imports neither DOLFINx nor UFL."""
