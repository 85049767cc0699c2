"""Stop a call at a chosen moment, and find the loops that go on regardless. Nothing is timed."""

import inspect
import linecache
import re
import signal
import sys
from collections import Counter
from pathlib import Path

import blockpivot
from blockpivot.solvers.core.budget import advance_clock
from support import calls

PACKAGE = str(Path(blockpivot.__file__).parent)
USERS_FUNCTIONS = calls.__file__
LOOP = re.compile(r"\s*(for|while) ")
TIME_LIMIT = 1000.0
READ_OPTIONS = ("settings", "options", "table")


def _begins_the_work(file):
    return (
        Path(file).is_relative_to(Path(PACKAGE, "solvers")) and Path(file).stem not in READ_OPTIONS
    )


def run_out_of_time():
    advance_clock(2 * TIME_LIMIT)


def press_ctrl_c():
    advance_clock(1)  # budgets look for it only now and then
    signal.raise_signal(signal.SIGINT)


class Watch:
    """Counts the calls of the package's functions, and calls `stop` at the `moment`-th.

    The count begins once the input has been read. After the stop, `turns` holds the most times that
    each loop went round in one call of its function, and the calls of each function of the user.
    """

    def __init__(self, moment=None, stop=None):
        self.calls, self.turns = 0, Counter()
        self._moment, self._stop = moment, stop

    def run(self, call):
        """Return what the call returns, or the exception by which it reports a stop."""
        profiler, tracer = sys.getprofile(), sys.gettrace()
        sys.setprofile(self._count)
        try:
            return call()
        except (KeyboardInterrupt, TimeoutError) as error:
            return error
        finally:
            sys.setprofile(profiler)
            sys.settrace(tracer)

    def _count(self, frame, event, _):
        if event != "call":
            return
        code = frame.f_code
        is_generator = code.co_flags & inspect.CO_GENERATOR
        # Python discards an exception that is raised while it disposes of a generator.
        if code.co_filename.startswith(PACKAGE) and not is_generator:
            self.calls += bool(self.calls or _begins_the_work(code.co_filename))
            if self.calls == self._moment:
                sys.setprofile(None)
                sys.settrace(self._follow)
                while frame:
                    frame.f_trace, frame = self._follow(frame), frame.f_back
                self._stop()

    def _follow(self, frame, *_):
        name, lines = frame.f_code.co_filename, Counter()
        if name == USERS_FUNCTIONS and not frame.f_trace:
            self.turns["the user's function", frame.f_code.co_name] += 1
        if frame.f_trace or not name.startswith(PACKAGE):  # a generator keeps its count
            return frame.f_trace

        def on_line(frame, event, _):
            if event == "line" and LOOP.match(linecache.getline(name, frame.f_lineno)):
                place = Path(name).relative_to(PACKAGE).as_posix(), frame.f_lineno
                lines[place] += 1
                self.turns[place] = max(self.turns[place], lines[place])
            return on_line

        return on_line
