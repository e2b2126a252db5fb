"""Gaussian mixtures, Baum-Welch statistics and subspace models."""
