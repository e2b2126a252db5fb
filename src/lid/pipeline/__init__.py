"""What training and evaluation share: a config's plan, the cache, extraction and scoring."""
