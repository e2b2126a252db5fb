"""Manifests, corpus layouts, annotations and splits. No torch."""
