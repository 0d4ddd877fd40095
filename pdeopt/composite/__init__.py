"""Problems made of problems.

Each kind has a public Statement, a CompiledProblem that holds those of its parts, and a Model that
joins their Models. The last knows no finite elements, so no `__init__` here imports anything.
"""
