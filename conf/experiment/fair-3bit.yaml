# @package _global_
# Trains checkpoints/fair-3bit.ckpt.
defaults:
  - fair-shipped

model:
  bits: 3
