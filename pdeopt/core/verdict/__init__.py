"""Whether a point is optimal, infeasible, or on its way to infinity.

Each answer follows from the problem and the point. Nothing here knows where a run began, or which
method made it. docs/solving.md states the tests for users.
"""
