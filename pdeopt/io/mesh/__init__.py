"""Meshes with their named groups, from files."""
