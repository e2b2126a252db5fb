# @package _global_
defaults:
  - _self_
  - override /frontend: whisper
  - override /calibration: duration

system:
  name: fusion
  about: "several systems or checkpoints, fused and calibrated by duration"
  members: [whisper-lid, encoder-probe, i-lda-dnn]
  demo_members: [i-gaussian, x-post] # the demo downloads nothing
  outputs: {raw: members}
