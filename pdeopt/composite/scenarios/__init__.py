"""One design for several sets of data."""
