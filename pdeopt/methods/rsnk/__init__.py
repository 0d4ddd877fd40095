"""Dener's reduced-space inexact Newton-Krylov method."""

from pdeopt.methods.rsnk.method import Rsnk

__all__ = ["Rsnk"]
