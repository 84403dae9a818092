"""Reads CSV, JSON and Parquet files as JSON records."""
