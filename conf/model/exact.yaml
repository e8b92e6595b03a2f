# Algorithm 1 with backtracking. It has nothing to train: use it with `risbf evaluate`.
defaults:
  - unfolded

n_layers: null
learnable: false
