"""The matrix-free augmented Lagrangian method."""

from pdeopt.methods.auglag.method import AugLag

__all__ = ["AugLag"]
