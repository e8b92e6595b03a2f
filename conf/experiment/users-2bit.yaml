# @package _global_
# Trains checkpoints/users-2bit.ckpt.
defaults:
  - users-shipped

model:
  bits: 2
