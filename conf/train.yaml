defaults:
  - common
  - _self_
  - data: train
  - trainer: default
  - logger: csv
  - scale: small
  - augment: none
  - conditions: none
  - speech: energy
  - phones: trained
  - frontend: mfcc-sdc
  - calibration: scale
  - open_set: none
  - system: i-gaussian
  - optional preset: null
  - optional cluster: null
  - optional search: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: 0
init: null # a checkpoint that the stages start from
metric: cprimary # on dev; what a sweeper is given
test: true # score the test split after training
speech_only: true # the model answers "no speech" where Silero finds none, as in music
resamples: 1000 # for the intervals

hydra:
  sweep:
    subdir: ${hydra.job.num}-${system.name}
  callbacks:
    summary:
      _target_: lid.cli.sweep.Summary
