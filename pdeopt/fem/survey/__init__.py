"""What a record of a run says of its problem, found from the meshes, conditions and forms."""
