"""What surrounds the driver in one run: the table, the callback and the output."""
