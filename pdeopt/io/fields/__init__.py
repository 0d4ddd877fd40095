"""Finite element functions as files for other programs, and as pictures."""
