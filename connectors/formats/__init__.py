"""Converts Kafka records that are not plain JSON into JSON."""
