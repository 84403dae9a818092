"""The training window: statistics for steps, and events for refits."""
