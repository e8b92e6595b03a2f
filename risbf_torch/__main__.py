"""`python -m risbf_torch` is the `risbf` command."""

from risbf_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
