defaults:
  - common
  - data: read
  - trainer: default
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: null # a model.ckpt, a ready model (default or fast), or a multilingual Whisper
encoder: null # a local copy of the checkpoint's Whisper
what: embeddings # features, embeddings, segments, scores or attention
format: npz # or ark, which writes an scp too
