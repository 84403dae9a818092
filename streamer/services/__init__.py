"""The I/O that the daemon and the commands share: servers, files and refits."""
