"""Forecasts volumes for any kind, by blending its expectation, a calendar and simple rules."""
