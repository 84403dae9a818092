"""Moving parameters: a step for each bucket, and refits in a process of their own."""
