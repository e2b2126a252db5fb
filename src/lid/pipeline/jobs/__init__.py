"""Using a fitted model on a corpus: scoring, ``lid evaluate`` and ``lid extract``."""
