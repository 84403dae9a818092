"""Reads records from Kafka and files, and decodes their fields and times."""
