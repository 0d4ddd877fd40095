"""Meshes in; fields, pictures and records of a run out."""
