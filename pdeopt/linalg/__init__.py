"""Distributed vectors and matrices, inner products and linear solvers. Knows no PDE."""
