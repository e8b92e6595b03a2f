# Many links at once, so that one set of weights serves them all.
defaults:
  - fig3

scenarios: [fig3, fig4, fig4, fig4, rayleigh, rician]
n_tx: [null, null, null, 16]
n_rx: [null, null, null, 4]
n_ris: [16, 64, 144, 256, 256, 400]
rx_distance_m: [15.0, 40.0]
ris_distance_share: [0.75, 0.95]
ris_offset_m: [1.5, 6.0]
snr_offset_db: [-5.0, 20.0]
