# @package _global_
# What the four shipped networks for several users have in common.
search_batches: 0
model:
  n_streams: 1
  n_layers: 32
  init: multiuser
data:
  scenarios: [rayleigh, rayleigh, rician]
  n_tx: [4, 8]
  n_rx: 1
  n_ris: [64, 100]
  n_users: 4
  snr_offset_db: [-5, 5]
  rx_distance_m: null
  ris_distance_share: null
  ris_offset_m: null
  weight_range: [0.6, 1.4]
  estimation_error: [0, 0, 0, 0, 0.01]
  batch_size: 8
  val_batches: 16
  test_batches: 16
  groups:
    - {n_tx: 8, snr_db: -20, settings: {direct_link: false}}
    - {n_users: [6, 8], n_tx: 4, snr_db: -8, settings: {gain_sd_db: 12}}
    - {scenarios: fig4, n_tx: [16, 64], n_rx: 4, n_ris: 256, snr_db: 138, batch_size: 4}
    - {n_users: [2, 3], n_tx: 8, n_rx: 2, n_streams: 2, snr_db: -3, settings: {gain_sd_db: 12}}
    - {n_users: [2, 4], snr_db: 2, n_ris: [16, 64, 100]}
    - {scenarios: [fig3, fig4], n_users: [2, 3, 4], n_tx: 16, n_rx: [1, 4], n_ris: [64, 256], snr_db: 142,
       batch_size: 6}
    - {n_users: [2, 4, 6], n_ris: [16, 64], n_subcarriers: [null, 4], snr_db: -15}
    - {scenarios: [fig4, rayleigh], n_tx: 16, n_rx: 2, n_ris: 1024, snr_db: null, snr_offset_db: [-10, 15],
       batch_size: 2}
trainer:
  max_steps: 2400
  val_check_interval: 600
optimizer:
  gradient: smoothed
  lr: 0.025
  half_life: 600
  # Channels jump between local optima, so fewer or closer pairs give a gradient that is mostly noise.
  pairs: 24
  spread: 0.16
