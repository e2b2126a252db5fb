"""``lid serve``: requests in, JSON out."""
