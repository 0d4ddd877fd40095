"""Logarithmic barriers, and the outer iteration that lowers their weight."""
