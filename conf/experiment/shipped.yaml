# @package _global_
# What the four shipped networks have in common.
data:
  n_streams: [1, 2, 2, 2, 4]
  n_subcarriers: [null, null, null, null, null, null, null, 4]
trainer:
  max_steps: 4000
  val_check_interval: 500
optimizer:
  gradient: smoothed
  lr: 0.04
  half_life: 900
