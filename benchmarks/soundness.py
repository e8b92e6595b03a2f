"""Look for an infeasible answer, a false rate or a poor rate in random problems. Exits 1 if it finds one.

python -m benchmarks.soundness [--problems 200000] [--quality-cases 45] [--first 0]
"""

import argparse
import sys

from benchmarks import quality
from risbf_torch.solvers.dispatch import METHODS
from tests import oracle

COUNT = 200  # problems of each kind
# These are slow in torch, and so are drawn less often.
SLOW = ("search", "pgm", "alternating", "zero_forcing", "exhaustive")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=200_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--quality-cases", type=int, default=45, help="of several users; see quality.py")
    args = parser.parse_args()
    methods = [
        *METHODS,
        *[method for method in METHODS if method not in SLOW] * 2,
        *["exact", "unfolded"] * 3,
    ]
    worst, failed = 0.0, 0
    for seed in range(args.first, args.first + args.problems // COUNT):
        case = oracle.random_case(seed, COUNT, methods)
        try:
            error, faults = oracle.faults(case)
        except ValueError as refusal:
            error, faults = 0.0, [f"refused: {refusal}"]
        worst, failed = max(worst, error), failed + bool(faults)
        if faults:
            shown = {key: value for key, value in case.arguments.items() if key != "weights"}
            print(f"seed {seed}: {'; '.join(faults)}\n  {case.channels} {shown}", flush=True)
    print(f"{args.problems} problems: {failed} kinds with a fault; the largest error is {worst:.2g} bit/s/Hz")
    poor = 0
    for seed in range(args.first, args.first + args.quality_cases):
        hard = quality.random_case(seed)
        if faults := list(quality.faults(hard)):
            poor += 1
            print(f"seed {seed}: {'; '.join(faults)}\n  {hard.name}", flush=True)
    print(f"{args.quality_cases} cases of several users: {poor} with a poor answer")
    sys.exit(bool(failed or poor))
