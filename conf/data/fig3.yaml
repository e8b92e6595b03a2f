# The paper's Fig. 3 layout. The other data configs change some of these keys.

# Each batch picks one entry of each list. A null entry keeps the scenario's own value.
scenarios: [fig3]
n_tx: [null]
n_rx: [null]
n_ris: [null]
n_streams: [null]           # null: the model's
n_subcarriers: [null]       # null: narrowband
n_users: [null]             # null: one receiver

# Ranges, drawn uniformly. The geometry applies to fig3 and fig4; null keeps theirs.
rx_distance_m: null
ris_distance_share: null    # how far along the way to the receiver the RIS stands
ris_offset_m: null          # and how far to the side
snr_db: null                # null: the scenario's own
snr_offset_db: [0.0, 0.0]   # added to it, for each channel

settings: {}                # any other attribute of the scenarios, as in +data.settings.rice_factor=3
estimation_error: 0.0       # or a list of choices; the paper uses 0.25
weights: null               # one for each user; null: all 1
weight_range: null          # or [low, high], drawn for each user of each channel

# A list of changes to these keys, such as [{n_users: 4, n_rx: 1}, {n_users: 8, snr_db: 0}].
# The groups take turns, one for each batch; list one twice to weigh it more.
groups: null

file: null                  # a channel file in place of the scenarios
wideband: false
multiuser: false
read: {}                    # options of read_channels, as in +data.read.layout=last
split: [0.8, 0.1, 0.1]      # of the file: training, validation, test

batch_size: 16
val_batches: 24
test_batches: 64
eval_seed: 0                # of the validation and test sets, and of a file's split
num_workers: 0
