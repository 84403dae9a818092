"""A Hawkes process of which only counts per interval are seen (Tran ch. 4)."""
