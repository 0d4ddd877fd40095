"""The homotopy method, for equalities, inequalities and bounds."""

from pdeopt.methods.homotopy.method import Homotopy

__all__ = ["Homotopy"]
