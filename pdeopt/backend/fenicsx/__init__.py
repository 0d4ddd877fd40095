"""All that is peculiar to this version of DOLFINx, Basix, FFCx and UFL."""
