# @package _global_
# What the four shipped networks for one user have in common.
search_batches: 0
model:
  init: annealed
data:
  n_streams: [1, 2, 2, 2, 4]
  n_subcarriers: [null, null, null, null, null, null, null, 4]
  estimation_error: [0, 0, 0, 0.05, 0.25]
  batch_size: 24
  val_batches: 20
  test_batches: 20
  groups:
    - {}
    - {scenarios: fig4, n_tx: null, n_rx: null, n_ris: 256, n_streams: 2, n_subcarriers: null}
    - {scenarios: [rayleigh, rician], n_ris: [16, 64, 100, 256], n_streams: [2, 4, 4], snr_offset_db: [-5, 10]}
    - {scenarios: [fig3, fig4, fig4], n_ris: [576, 1024], n_streams: 2, n_subcarriers: null, batch_size: 6,
       snr_offset_db: [-10, 5]}
    - {scenarios: [fig3, fig4], n_ris: [16, 64, 256], n_streams: 2, n_subcarriers: null, estimation_error: 0,
       snr_offset_db: [-5, 5]}
trainer:
  max_steps: 2500
  val_check_interval: 2500
optimizer:
  gradient: smoothed
  lr: 0.03
  half_life: 600
  spread: 0.12
