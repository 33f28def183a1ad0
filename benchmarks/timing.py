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


def cpu_seconds(work, repeats=1):
    """The least CPU time of `work`, which other load on the machine disturbs less than wall time."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)
