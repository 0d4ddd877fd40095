"""The Model protocol, the reduced functional, scaling and derivative checks."""
