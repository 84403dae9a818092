"""Forecasts as `streamer run` publishes them to Redis, beside a future that is known."""
