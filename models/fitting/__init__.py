"""What the refits of several kinds share."""
