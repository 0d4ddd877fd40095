"""Models that users write themselves, completed and checked."""
