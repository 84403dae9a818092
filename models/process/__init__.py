"""The recursive state of a Hawkes process, and what follows from it in closed form."""
