# The arguments of DACBPG.
n_streams: 2         # unless it is set: 1 with several users, or a checkpoint's own
bits: 1              # null for continuous phases
alphabet: null       # a CSV file, or a list of [real, imaginary]
amplitude: 1.0
n_layers: 8
init: null           # the first weights: annealed, or multiuser (best with n_layers: 32)
step_size: null
learnable: true      # or step, extrapolation, annealing, or a list of them
extrapolation: true
start: null
tolerance: 1.0e-4
backend: auto
utility: sum         # of several users; or min, or log
effort: 1
panel:               # as in Panel, with the bits or the alphabet above
  shape: null        # [rows, columns]
  groups: null       # rows, columns, or a label for each element
  tile: null         # in place of groups: the [rows, columns] that share a control line
  stuck: null        # [[element, state], ...]
  states: null       # in place of bits: what read_panel reads, or a table of [real, imaginary].
                     # For a STAR panel: {reflection: ..., transmission: ...}, each like that; or with bits,
                     # a protocol of Panel.star, such as mode_switching or {protocol: ..., splits: ...}
  frequencies: null  # for read_panel: the subcarriers, in Hz
