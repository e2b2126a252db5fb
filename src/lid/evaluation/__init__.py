"""Metrics, score files, test conditions and the report."""
