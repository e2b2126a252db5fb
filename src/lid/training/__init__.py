"""Fitting a chain: the Lightning modules, the stage runner and the cache."""
