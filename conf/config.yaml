defaults:
  - model: unfolded
  - data: mixed
  - trainer: cpu
  - _self_
  - experiment: null
  - override hydra/job_logging: none

seed: 0            # of the training batches
checkpoint: null   # train: the last.ckpt to resume from; evaluate: the network to test
finetune: null     # train: start from `shipped`, or from any checkpoint's weights
export: null       # train: also write the small model.ckpt to this path
search_batches: 8  # test batches on which the search runs too, for the share of its rate

optimizer:
  gradient: auto       # autograd or smoothed; auto is smoothed for fine-tuning and for several users
  lr: 0.02
  half_life: 150       # steps; independent of trainer.max_steps, so that a run can be extended
  pairs: 6             # smoothed: pairs of opposite changes to the parameters, for each batch
  spread: 0.15         # and their standard deviation

pilots:                # set n_patterns to train patterns, prior and layers together, as experiment=pilots does
  n_patterns: null
  snr_db: null         # of each observed entry; null: the scenario's own, if it has one
  prior: learned       # or linear_mmse, sparse, two_hops, pilots, a saved prior, or {_target_: my_file.Mine}
  n_draws: null        # the channels that a learned prior and linear MMSE are fitted to; null: thousands
  lr_factors:          # times optimizer.lr; 0 freezes a part
    patterns: 1.0
    prior: 0.3
    basis: 0.1         # a learned prior's subspace, times the factor above
    network: 0.2

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}
    subdir: ${hydra.job.num}
