# @package _global_
# Trains the pilot patterns, the prior and the layers together, on the rate that the true channels deliver.
defaults:
  - override /data: pilots

search_batches: 0
model:
  bits: null
pilots:
  n_patterns: 2
  prior: pilots        # the shipped one; for other channels or sizes, use learned
data:
  # The gradient is noisy, and most of a layer's cost on a small batch is overhead.
  batch_size: 128
  val_batches: 8
  test_batches: 64
trainer:
  max_steps: 400
  val_check_interval: 100
optimizer:
  lr: 0.02
  half_life: 150
