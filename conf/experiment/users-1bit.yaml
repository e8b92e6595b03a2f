# @package _global_
# Trains checkpoints/users-1bit.ckpt.
defaults:
  - users-shipped

model:
  bits: 1
