"""Guesses a configuration from sample records, for `streamer init`."""
