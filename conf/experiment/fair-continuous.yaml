# @package _global_
# Trains checkpoints/fair-continuous.ckpt.
defaults:
  - fair-shipped

model:
  bits: null
