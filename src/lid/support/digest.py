"""Content keys and the seeds derived from them."""

import hashlib
import json


def digest(*parts: object) -> str:
    """A key for plain data."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=repr).encode()).hexdigest()[:32]


def seed_from(*parts: object) -> int:
    """A seed that depends on ``parts`` alone, and so not on what ran before or was cached."""
    return int(digest(*parts)[:8], 16)
