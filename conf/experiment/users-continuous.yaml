# @package _global_
# Trains checkpoints/users-continuous.ckpt.
defaults:
  - users-shipped

model:
  bits: null
