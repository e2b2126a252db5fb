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
key: null # a table; or a reference RTTM, to measure the timelines of scores=FILE.rttm or of a checkpoint
collar: 0 # seconds on each side of the reference's borders that are not scored
min_turn: null # of a checkpoint's timelines
clusters: null # a table of language and cluster
by: [] # further columns to break the results down by
compare: [] # folders of other runs, for the same report
resamples: 1000 # for the intervals
attention: [] # the ids or paths of clips whose attention the report shows; by default three

# The choices of lid identify. They settle `decision`, and only precision and words change the other figures.
languages: null # as in [en,es]
prior: null # flat, or a table of language and share
force: false
min_probability: null
listen: null # all, auto, or seconds
channel: null
track: null
precision: null
words: true # the word check of a ready model or a bare Whisper

hydra:
  callbacks:
    summary:
      _target_: lid.cli.sweep.Summary
