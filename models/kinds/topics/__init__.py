"""Predicts who will post about what, and which topics excite which. See `likelihood.py`."""
