# @package _global_
# Trains checkpoints/fair-2bit.ckpt.
defaults:
  - fair-shipped

model:
  bits: 2
