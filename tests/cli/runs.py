"""A small scenario for the command line, and readers of what a command prints and writes."""

import csv
import re

import numpy as np
import reference_users

import risbf_torch as rb

SMALL = "--scenario rayleigh --n-tx 4 --n-rx 1 --n-ris 3x4 --count 5 --snr-db -5"


def drawn(n_users=None, **changes):
    return rb.scenarios.preset("rayleigh", n_tx=4, n_rx=1, n_ris=(3, 4), n_users=n_users, **changes).draw(5)


def oracle(given, result, snr_db):
    links = zip(*(hop.numpy().astype(complex) for hop in given.hops), strict=True)
    found = zip(links, result["precoder"], result["phi"], strict=True)
    return np.array([reference_users.user_rates(*each, snr_db) for each in found])


def printed(out, label):
    return float(re.search(rf"^  {label} +([\d.]+) bit/s/Hz", out, re.MULTILINE)[1])


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))
