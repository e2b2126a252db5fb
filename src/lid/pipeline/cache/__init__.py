"""The cache: its entries, and running stages into it."""
