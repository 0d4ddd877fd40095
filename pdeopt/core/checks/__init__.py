"""Whether a Model's derivatives are those of its values."""
