"""The trust region on a reduced-order model."""

from pdeopt.methods.rom.method import Rom

__all__ = ["Rom"]
