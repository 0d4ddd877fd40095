"""A run's report, and its plots."""
