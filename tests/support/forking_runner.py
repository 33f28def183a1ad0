"""Runs a project in forked processes, one order a line, and answers with their exit codes.

This process only imports, so each fork starts as a new process would after its imports.
An order may give `count`, `kill_after` (seconds) and `largest_file` (bytes, past which writes fail).
"""

import json
import os
import resource
import signal
import sys
import time
import traceback

import great_expectations  # noqa: F401
import rate_kind  # noqa: F401
from small_project import AS_OF

from prefect_reliability.pipeline.stages import run_pipeline
from prefect_reliability.report import render_report  # noqa: F401
from prefect_reliability.schemas.errors import ReliabilityError


def start(largest_file):
    if child := os.fork():
        return child
    code = 99
    try:
        if largest_file is not None:
            resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
        code = run_pipeline(sys.argv[1], AS_OF).exit_status
    except ReliabilityError:
        code = 3
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(code)


for line in sys.stdin:
    order = json.loads(line)
    children = [start(order.get("largest_file")) for _ in range(order.get("count", 1))]
    if "kill_after" in order:
        time.sleep(order["kill_after"])
        for child in children:
            os.kill(child, signal.SIGKILL)
    print(json.dumps([os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) for child in children]), flush=True)
