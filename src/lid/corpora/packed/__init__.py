"""Corpora whose audio lies in tar, zip or Parquet files."""
