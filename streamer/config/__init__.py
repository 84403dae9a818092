"""The configuration: its settings and its file."""
