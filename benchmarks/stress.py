"""Grade seeded problems by independent answers.

    python benchmarks/stress.py [count] [family ...] [--processes 2] [--degenerate] [--explain]

The families are ordinary models whose terms are far larger than their costs: penalties, far
origins, big-M rows, raw features and so on. Each answer is graded by its objective's value, against
exact rational arithmetic. `--degenerate` runs singular and badly scaled problems of every class
instead.

An answer is undecided if it ends `failed` or `inaccurate`, and hangs if it takes 30 s. The exit
code is 1 after any false status, hang or crash.
"""

import argparse
import sys
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from harness import header, row

from support import awkward, awkward_bilevel
from support.stress import CLASSES

GRADES = ("right", "undecided", "false", "hang", "crash")
SEEDS_SHOWN = 12

# Each family's check, and its share of the problems.
AWKWARD = {name: (check, 50) for name, check in awkward.FAMILIES.items()}
AWKWARD |= {name: (check, 1) for name, check in awkward_bilevel.FAMILIES.items()}
EVERY_FAMILY = AWKWARD | CLASSES


def grade_of(name, seed):
    try:
        return EVERY_FAMILY[name][0](seed)
    except Exception:
        return "crash"


def explain(name, seed):
    problem = awkward.case(name, seed)
    result = problem.solve()
    reason = problem.fault(result) if problem.grade(result) == "false" else result.message
    print(
        f"  {seed}: {problem.kind}, {result.status} by {result.method}; {reason}", file=sys.stderr
    )


def read_options():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", nargs="?", type=int, default=100_000, help="problems in all")
    parser.add_argument("families", nargs="*", metavar="family", help=" | ".join(EVERY_FAMILY))
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--degenerate", action="store_true")
    parser.add_argument("--explain", action="store_true", help="say what is wrong at each seed")
    options = parser.parse_args()
    if unknown := set(options.families) - set(EVERY_FAMILY):
        parser.error(f"unknown families {sorted(unknown)}; choose from {list(EVERY_FAMILY)}")
    return options


def main():
    options, totals = read_options(), Counter()
    names = options.families or (CLASSES if options.degenerate else AWKWARD)
    shares = {name: EVERY_FAMILY[name][1] for name in names}
    header("Family", "Problems", *(grade.capitalize() for grade in GRADES))
    with ProcessPoolExecutor(options.processes) as pool:
        for name, share in shares.items():
            count = -(-options.count * share // sum(shares.values()))
            seeds, graded = range(options.first_seed, options.first_seed + count), defaultdict(list)
            grades = pool.map(partial(grade_of, name), seeds, chunksize=20)
            for seed, grade in zip(seeds, grades, strict=True):
                graded[grade].append(seed)
                totals[grade] += 1
            row(name, count, *(len(graded[grade]) for grade in GRADES))
            for grade in GRADES[1:]:
                if shown := graded[grade][:SEEDS_SHOWN]:
                    print(name, grade, "at the seeds", *shown, file=sys.stderr)
                if options.explain and name in awkward.FAMILIES and grade in ("undecided", "false"):
                    for seed in shown:
                        explain(name, seed)
    row("All", totals.total(), *(totals[grade] for grade in GRADES))
    sys.exit(any(totals[grade] for grade in GRADES[2:]))


if __name__ == "__main__":
    main()
