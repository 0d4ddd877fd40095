"""What problems and methods share: the two protocols, adjoints, scaling and the verdicts."""
