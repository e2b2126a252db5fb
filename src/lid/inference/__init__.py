"""Using a fitted chain: the recogniser, its result, the timeline and the ready models."""
