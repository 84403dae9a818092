"""`streamer demo`: the real daemon on simulated traffic, beside the truth."""
