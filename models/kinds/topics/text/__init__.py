"""Learns topics from text with the author-topic model, coupled to timing (Pinto §2.3, §3.2)."""
