"""Hawkes clicks, each of which may convert after a delay (Tran 2015, chapter 5)."""
