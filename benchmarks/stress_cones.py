"""Grade the statuses and values of random programs with cones against their planted truth.

python benchmarks/stress_cones.py [--count 10000] [--first 0] [--scale 1] [KIND ...]
"""

import argparse
import sys
from collections import Counter

import harness  # noqa: F401  (it puts tests/ on the path)

import blockpivot as bp
from support.cones import GRADES, KINDS, grade, planted


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS)
    parser.add_argument("--count", type=int, default=10000, help="problems in all")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--scale", type=int, default=1, help="multiplies the sizes")
    arguments = parser.parse_args()
    false = 0
    for kind in arguments.kinds:
        grades, seeds, iterations = Counter(), [], 0
        count = -(-arguments.count // len(arguments.kinds))
        for seed in range(arguments.first, arguments.first + count):
            case = planted(kind, seed, arguments.scale)
            result = bp.solve(case.problem, time_limit=20)
            grades[mark := grade(case, result)] += 1
            iterations += result.iterations
            if mark in ("missed", "false"):
                seeds.append(f"{seed}{'!' * (mark == 'false')}")
        false += grades["false"]
        counts = "  ".join(f"{name} {grades[name]:4}" for name in GRADES)
        print(f"{kind:18}{counts}  iterations {iterations / count:5.1f} ", *seeds[:8], flush=True)
    sys.exit(false > 0)


if __name__ == "__main__":
    main()
