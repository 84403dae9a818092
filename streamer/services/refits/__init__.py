"""Running a refit on stored state, in a process of its own or on Dask."""
