"""What the benchmarks share: the public data, timing in a child process, and Markdown tables."""

import gc
import multiprocessing
import os
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# The loaders and generators of the tests serve here too.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

REPEAT_SECONDS = 0.4
LEAST_RUNS = 3


@dataclass
class Timing:
    seconds: float
    answer: object = None
    """None if the run was stopped or raised."""


def best_time(call):
    """Return the best time of a call, repeated while it is quick, and its answer."""
    times = []
    while sum(times) < REPEAT_SECONDS or (len(times) < LEAST_RUNS and sum(times) < 3):
        start = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - start)
    return Timing(min(times), answer)


def best_fresh_time(prepare):
    """The same for a call that can be made only once. `prepare` returns one, and is not timed."""
    times = []
    while not times or (len(times) < LEAST_RUNS and sum(times) < REPEAT_SECONDS):
        call, start = prepare(), time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - start)
    return Timing(min(times), answer)


def timed_in_child(prepare, limit):
    """Time `prepare()()` in a forked process, since not every solver heeds its own limit.

    `prepare` converts the data to the solver's format, and is not timed.
    """
    ours, theirs = multiprocessing.Pipe()

    def work():
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        call = prepare()
        theirs.send("ready")
        start = time.perf_counter()
        try:
            first = call()
        except Exception:
            first = None
        seconds = time.perf_counter() - start
        theirs.send(Timing(seconds, first))
        theirs.send(
            min(seconds, best_time(call).seconds) if first is not None and seconds < 1 else seconds
        )

    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    theirs.close()
    try:
        ours.recv()
        if not ours.poll(limit):
            return Timing(limit)
        timing = ours.recv()
        timing.seconds = ours.recv()
        return timing
    except EOFError:
        return Timing(limit)
    finally:
        child.kill()
        child.join()


def best_in_child(call, limit):
    """Return the quickest of a few runs in a forked process; None if it raises or takes too long.

    `call()` times itself, and returns something with `seconds`.
    """
    ours, theirs = multiprocessing.Pipe()

    def work():
        gc.freeze()  # A collection would touch, and so copy, all of the parent's memory.
        while True:
            theirs.send(call())

    child, runs = multiprocessing.get_context("fork").Process(target=work), []
    child.start()
    theirs.close()
    try:
        with suppress(EOFError):
            while len(runs) < LEAST_RUNS and sum(run.seconds for run in runs) < 2:
                if not ours.poll(limit):
                    break
                runs.append(ours.recv())
    finally:
        child.kill()
        child.join()
    return min(runs, key=lambda run: run.seconds, default=None)


def once_in_child(call, limit):
    """Return what a call returns in a forked process; None if it raises or takes too long."""
    ours, theirs = multiprocessing.Pipe()

    def work():
        gc.freeze()
        theirs.send(call())

    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(limit) else None
    except EOFError:
        return None
    finally:
        child.kill()
        child.join()


def geometric_mean(values, shift=0.0):
    return float(np.exp(np.mean(np.log(np.asarray(values) + shift))) - shift)


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("us", 1e-6)):
        if seconds >= size * 0.9995:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.1e} s"


def header(*names):
    row(*names)
    print("|---" * len(names) + "|")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
