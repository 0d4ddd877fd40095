"""The mark by which the output knows a filtered control."""

import ufl


class FilterResidual(ufl.Form):
    """The equation of a state that smooths a control, and so is the design in its place."""
