"""`streamer demo` runs the real daemon on simulated traffic, and shows the truth beside it."""
