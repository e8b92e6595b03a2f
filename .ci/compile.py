"""Compile the kernel for each kind of problem, so that the tests' workers do not both have to."""

import itertools

import torch

import risbf_torch as rb

for n_users, dtype in itertools.product((None, 2), (torch.complex64, torch.complex128)):
    rb.solve(rb.scenarios.preset("rayleigh", n_users=n_users).draw(1).to(dtype), -20.0, backend="numba")
