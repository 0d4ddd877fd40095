"""Descent on one function within bounds: the parts that several methods share."""
