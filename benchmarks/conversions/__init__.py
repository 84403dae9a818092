"""Rates and pending conversions against known truths, through `streamer run`."""
