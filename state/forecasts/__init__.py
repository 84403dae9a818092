"""The long memory behind volume forecasts: how busy the feed was, and what was forecast."""
