"""A design as files for other programs: its mesh, its surface and its outline."""
