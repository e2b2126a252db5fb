"""Recordings inside a pack: a tar, zip or Parquet file. Nothing is unpacked.

A member's path goes on past the pack's own, as in ``shard-3.tar/de/clip.wav``. In Parquet the row's number
comes first: ``train.parquet/17/clip.wav``.
"""
