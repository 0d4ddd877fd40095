"""Several disciplines as one Model.

Discipline i is a Model of its own, with the control xᵢ and the state uᵢ. The design x and the
coupling variables y set the entries of xᵢ, and y should equal the response E, an affine map of
the states. IDF makes y a control and E − y = 0 a constraint. MDF makes them a state and its
equation. See chapter 3 of Dener, "A modular matrix-free approach to multidisciplinary design
optimization".

`coupled` states the problem, and `wiring` turns its Functions into a `network` of `discipline`s.
From there on, `idf` and `mdf` see vectors alone.
"""
