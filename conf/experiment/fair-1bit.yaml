# @package _global_
# Trains checkpoints/fair-1bit.ckpt.
defaults:
  - fair-shipped

model:
  bits: 1
