# @package _global_
# Trains checkpoints/1bit.ckpt.
defaults:
  - shipped

model:
  bits: 1
