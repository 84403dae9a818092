"""The numbers of the two inputs."""

CLICK, CONVERSION = 0, 1
