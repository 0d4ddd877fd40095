"""The optimization methods: a module or a package for each, and their catalogue."""
