# @package _global_
# REL's experiment, as near as a few hours of speech allow. Needs augment.noise_dir.
defaults:
  - override /frontend: whisper-local
  - override /augment: partial
  - override /speech: sohn

scale:
  ubm: {components: "${scale.neural_ubm.components}"} # so that i-lda-svm has the i-vectors of i-blstm
  ivector: {rank: "${scale.neural_ivector.rank}"}
  head_boundary: 6.5
  recipe: {crop_seconds: [3, 30], batch_size: 16}
  segment_recipe: {crop_seconds: [15, 15]}
