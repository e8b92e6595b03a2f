# Four single-antenna users of eight antennas, under Rayleigh fading.
defaults:
  - rayleigh

n_users: [4]
n_rx: [1]
