"""Files: meshes, fields and pictures, the report, and the folder of a run."""
