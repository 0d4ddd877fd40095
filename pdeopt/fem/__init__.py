"""From UFL forms to a Model: symbolic derivatives, assembly and state solves."""
