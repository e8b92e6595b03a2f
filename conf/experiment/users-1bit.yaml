# @package _global_
# Trains checkpoints/users-1bit.ckpt.
defaults:
  - users-shipped

model:
  bits: 1
# Two states make the most local optima, and so need the longest training.
trainer:
  max_steps: 4800
optimizer:
  half_life: 1100
  pairs: 48
