"""Grade seeded degenerate, singular and badly scaled problems by independent answers.

    python benchmarks/stress.py [count] [class ...]

An answer is undecided if it ends `failed` or `inaccurate`, and hangs if it takes 30 s. The exit
code is 1 after any false status, hang or crash.
"""

import sys
from collections import defaultdict

from harness import header, row

from support.stress import CLASSES

GRADES = ("right", "undecided", "false", "hang", "crash")


def main():
    total, faults = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000, 0
    header("Class", "Problems", *(grade.capitalize() for grade in GRADES))
    for name in sys.argv[2:] or CLASSES:
        (check, share), seeds = CLASSES[name], defaultdict(list)
        for seed in range(total * share // 100):
            try:
                seeds[check(seed)].append(seed)
            except Exception:
                seeds["crash"].append(seed)
        row(name, total * share // 100, *(len(seeds[grade]) for grade in GRADES))
        for grade in GRADES[1:]:
            if seeds[grade]:
                print(name, grade, "at the seeds", *seeds[grade][:12], file=sys.stderr)
        faults += sum(len(seeds[grade]) for grade in GRADES[2:])
    sys.exit(faults > 0)


if __name__ == "__main__":
    main()
