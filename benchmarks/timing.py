"""The time of a call, and the time and peak memory of a command on Linux."""

import subprocess
import sys
import time

# A child starts with its parent's peak, so the command is started from a small process.
_PROBE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def best(work, repeats=7):
    """The least time of several, after one run that compiles and fills caches."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times[1:])


def run_measured(command):
    """Seconds, and MB of its largest process."""
    result = subprocess.run(
        [sys.executable, "-c", _PROBE, *map(str, command)], check=True, stdout=subprocess.PIPE
    )
    seconds, kibibytes = map(float, result.stdout.split())
    return seconds, kibibytes * 1024 / 1e6
