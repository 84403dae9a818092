"""The outside world's bytes: Kafka, files, decoding, field mapping, times, dead letters."""
