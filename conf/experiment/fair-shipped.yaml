# @package _global_
# What the four shipped networks for the utility "min" have in common. They begin from a schedule that
# benchmarks/annealing.py tuned, so a short run is enough.
search_batches: 0
model:
  n_streams: 1
  n_layers: 64
  init: fair
  utility: min
data:
  scenarios: [rayleigh, rician]
  n_tx: [4, 8]
  n_rx: 1
  n_ris: [32, 64]
  n_users: 4
  snr_offset_db: [-5, 5]
  rx_distance_m: null
  ris_distance_share: null
  ris_offset_m: null
  weight_range: [0.6, 1.4]
  estimation_error: 0
  batch_size: 4
  val_batches: 12
  test_batches: 12
  groups:
    - {n_tx: 8, snr_db: -18, settings: {direct_link: false}}
    - {n_users: [6, 8], n_tx: 4, snr_db: -8}
    - {scenarios: fig4, n_users: [4, 8], n_tx: 16, n_ris: 144, snr_db: 136}
    - {n_tx: [1, 2], n_ris: 32, n_subcarriers: 4, snr_db: 0, settings: {delay_spread_s: 0.0}}
    - {scenarios: fig4, n_tx: [1, 4], n_ris: 64, n_subcarriers: 4, snr_db: 158, settings: {delay_spread_s: 0.0}}
    - {n_tx: [2, 4], n_ris: 32, n_subcarriers: 4, snr_db: 0}
trainer:
  max_steps: 300
  val_check_interval: 150
optimizer:
  gradient: smoothed
  lr: 0.015
  half_life: 120
  pairs: 10
  spread: 0.16
