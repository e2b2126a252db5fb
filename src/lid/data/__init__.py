"""Manifests, corpus layouts, splits, the feature store and the datamodule."""
