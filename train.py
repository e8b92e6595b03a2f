"""`python train.py` is `risbf train`."""

import sys

from risbf_torch.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
