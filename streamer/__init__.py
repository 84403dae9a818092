"""The program: configuration, engine, refits, metrics, HTTP and the command line."""
