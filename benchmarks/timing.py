"""The stopwatch that the benchmarks share."""

import time


def fastest(work, repeats=5, seconds=10.0):
    """The least wall time of `work`, and its result. Repeats stop once `seconds` have been spent."""
    times = []
    while len(times) < repeats and sum(times) < seconds:
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result
