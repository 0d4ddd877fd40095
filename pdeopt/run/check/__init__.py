"""The check of a design by a finer analysis."""
