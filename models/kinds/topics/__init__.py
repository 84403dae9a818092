"""Who will post about what, and which topics set off which (Pinto et al.)."""
