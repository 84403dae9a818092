"""What a shard remembers, and how Redis holds it."""
