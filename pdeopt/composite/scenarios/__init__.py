"""One design for several sets of data.

`scenarios` states the problem, and `compiled` makes a Model for each scenario. From there on,
`expectation` sees vectors alone.
"""
