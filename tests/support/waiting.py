import time


def wait_for(condition, what, timeout_s=120.0):
    """The first true result of `condition`. `what` is text, or a function that gives it."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Still waiting for {what() if callable(what) else what}")
        time.sleep(0.05)
    return result
