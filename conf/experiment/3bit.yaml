# @package _global_
# Trains checkpoints/3bit.ckpt.
defaults:
  - shipped

model:
  bits: 3
