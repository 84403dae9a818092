"""A fast path from plain JSON to columns, which makes no Python object for a field.

It accepts a batch only if it is sure of every record, and then gives what `JsonDecoder` would.
All other batches, and so every malformed record, are left to `JsonDecoder`.
"""
