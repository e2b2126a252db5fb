defaults:
  - common
  - data: read
  - trainer: default
  - conditions: durations
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: null # a model.ckpt, a ready model (default or fast), or a multilingual Whisper
encoder: null # a local copy of the checkpoint's Whisper
scores: null # with key, in place of a checkpoint
key: null
clusters: null # a table of language and cluster
by: [] # further columns to break the results down by
compare: [] # folders of other runs, for the same report
resamples: 1000 # for the intervals
