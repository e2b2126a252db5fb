"""Transforms, classifiers and calibration of fixed-length vectors."""
