"""The built-in stages, by family."""
