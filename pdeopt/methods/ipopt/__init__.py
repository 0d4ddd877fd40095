"""Ipopt, on control and state together."""

from pdeopt.methods.ipopt.method import Ipopt

__all__ = ["Ipopt"]
