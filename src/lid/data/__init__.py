"""The feature store, crops and the datamodule."""
