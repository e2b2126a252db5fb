defaults:
  - common
  - data: read
  - trainer: default
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: null
encoder: null
what: embeddings # features, embeddings, segments, scores or attention
format: npz # or ark, which writes an scp too
