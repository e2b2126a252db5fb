"""Classifiers fitted by gradient descent."""
