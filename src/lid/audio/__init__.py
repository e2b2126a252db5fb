"""Decoding, resampling and augmentation."""
