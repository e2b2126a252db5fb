"""What runs a model for ``lid.recognise``."""
