"""What a stage is, how stages form a chain, and how a chain is stored."""
