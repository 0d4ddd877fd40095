"""Shape optimization by the boundary's nodes, through as many meshes as it takes."""
