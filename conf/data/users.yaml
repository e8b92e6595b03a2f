# @package _global_
# Four single-antenna users of eight antennas, under Rayleigh fading.
defaults:
  - /data/rayleigh@data

data:
  n_users: [4]
  n_rx: [1]
model:
  n_streams: 1
