"""The mean rate of each method on the reference's own channels.

python -m benchmarks.rates [--seed 1] [--count 100]
"""

import argparse
from dataclasses import replace

import numpy as np

import risbf_torch as rb
from benchmarks.harness import print_table
from benchmarks.speed import stack
from tests import reference

COLUMNS = {
    "exact": {"method": "exact"},
    "PGM": {"method": "pgm"},
    "refinement": {"method": "refinement"},
    "unfolded": {"method": "unfolded"},
    "search": {"method": "search"},
    "search, effort 20": {"method": "search", "effort": 20},
}
ROWS = reference.ROWS | {
    name.replace("2bit", label): replace(reference.ROWS[name], bits=bits)
    for name in ("fig4-256-2bit-40dBm", "rayleigh-100-2bit")
    for label, bits in (("3bit", 3), ("continuous", None))
}


def rates(row: reference.Row, count: int, seed: int) -> list[str]:
    links, problem = row.links(count, seed), (row.snr_db, row.n_streams, row.bits)
    channels = stack(links)
    cells = [f"{np.mean([reference.dacbpg(link, *problem).rate for link in links]):.3f}" if row.bits else ""]
    for name, options in COLUMNS.items():
        possible = row.bits or name != "refinement"
        cells.append(f"{rb.solve(channels, *problem, **options).rate.mean():.3f}" if possible else "")
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=100)
    args = parser.parse_args()
    table = [[f"`{name}`", *rates(row, args.count, args.seed)] for name, row in ROWS.items()]
    print_table("bit/s/Hz", ["Case", "reference", *COLUMNS], table)
