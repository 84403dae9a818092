"""The keys that are alive, and the model's recursive state for each."""
