# @package _global_
# Trains checkpoints/users-3bit.ckpt.
defaults:
  - users-shipped

model:
  bits: 3
