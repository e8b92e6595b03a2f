# A network that begins as suits several users.
defaults:
  - unfolded

n_streams: 1
n_layers: 32
init: multiuser
