"""Turning decoded columns into a shard's events, each counted once."""
