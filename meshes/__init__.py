"""The meshes of the reference problems, with their Gmsh sources."""
