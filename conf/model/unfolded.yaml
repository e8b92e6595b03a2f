# The arguments of DACBPG.
n_streams: 2
bits: 1              # null for continuous phases
alphabet: null       # a CSV file, or a list of [real, imaginary]
amplitude: 1.0
n_layers: 8
step_size: null
learnable: true      # or step, or extrapolation
extrapolation: true
start: null
tolerance: 1.0e-4
backend: auto
