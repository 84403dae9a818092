"""Arrays, kernels and the containers that they work on. Nothing here knows of events."""
