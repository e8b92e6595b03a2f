# The arguments of Lightning's Trainer.
accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto
max_steps: 400
max_time: null              # DD:HH:MM:SS for each command; training ends at whichever limit comes first
accumulate_grad_batches: 1
precision: 32-true          # or 64-true
val_check_interval: 50      # steps between validations, each of which writes last.ckpt
log_every_n_steps: 10
gradient_clip_val: 0.03
enable_progress_bar: true   # in a terminal
