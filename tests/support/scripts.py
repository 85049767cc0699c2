"""Run a script in a process of its own, without paying each time to import the frameworks."""

import multiprocessing
import os
import runpy
import sys
from pathlib import Path
from subprocess import CompletedProcess
from tempfile import TemporaryDirectory

# Not the bridges, nor the plugins of `pyomo.environ`: a script must register the solver itself.
_PRELOADED = ["scipy.stats", "cvxpy", "pyomo.core", "matplotlib.pyplot", "pytest", "blockpivot"]


def run_script(path, arguments, folder, timeout):
    """Do as `python path *arguments` does in that folder, and capture the output."""
    if "forkserver" in multiprocessing.get_all_start_methods():
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_PRELOADED)
    else:
        context = multiprocessing.get_context("spawn")
    command = [str(path), *arguments]
    with TemporaryDirectory() as scratch:
        logs = Path(scratch, "stdout"), Path(scratch, "stderr")
        process = context.Process(target=_run_as_main, args=(command, folder, logs))
        process.start()
        process.join(timeout)
        if process.is_alive():
            process.kill()
            process.join()
            raise TimeoutError(f"{path} took more than {timeout} s")
        return CompletedProcess(command, process.exitcode, *(log.read_text() for log in logs))


def _run_as_main(command, folder, logs):
    for stream, log in zip((sys.stdout, sys.stderr), logs, strict=True):
        with log.open("w") as file:
            os.dup2(file.fileno(), stream.fileno())
    os.chdir(folder)
    sys.argv = command
    sys.path.insert(0, os.path.dirname(command[0]))
    runpy.run_path(command[0], run_name="__main__")
