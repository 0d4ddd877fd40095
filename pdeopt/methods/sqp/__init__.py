"""Inexact trust-region SQP in the full space of control and state."""

from pdeopt.methods.sqp.method import Sqp

__all__ = ["Sqp"]
