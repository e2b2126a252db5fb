"""Name the language of every row of a manifest: in shards, resumably, and in constant memory."""
