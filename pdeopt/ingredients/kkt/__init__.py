"""The KKT system of a Newton step, and its solvers."""
