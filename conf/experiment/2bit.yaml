# @package _global_
# Trains checkpoints/2bit.ckpt.
defaults:
  - shipped

model:
  bits: 2
