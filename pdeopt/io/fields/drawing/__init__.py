"""The program that draws the pictures, in a process of its own. It never loads MPI or DOLFINx."""
