"""Topics from raw text: the author-topic model, coupled to the times (Pinto §2.3, §3.2)."""
