"""The optimization methods, and the one driver that runs them."""
