defaults:
  - model: unfolded
  - data: mixed
  - trainer: cpu
  - _self_
  - experiment: null

seed: 0            # of the training batches
checkpoint: null   # train: the last.ckpt to resume from; evaluate: the network to test
export: null       # train: also write the small model.ckpt to this path

optimizer:
  gradient: autograd   # or smoothed, which needs more steps and ends higher
  lr: 0.02
  half_life: 150       # steps; independent of trainer.max_steps, so that a run can be extended

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}
    subdir: ${hydra.job.num}
