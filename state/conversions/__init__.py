"""What was predicted of conversions that take long to come, and what came of it."""
