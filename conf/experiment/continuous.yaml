# @package _global_
# Trains checkpoints/continuous.ckpt.
defaults:
  - shipped

model:
  bits: null
