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
  recipe: {crop_seconds: [3, 30]}
  segment_recipe:
    crop_seconds: [15, 15]
    epochs: ${scale.recipe.epochs}
    patience: ${scale.recipe.patience}
    batch_size: ${scale.recipe.batch_size}
    learning_rate: ${scale.recipe.learning_rate}
    weight_decay: ${scale.recipe.weight_decay}
    jitter: ${scale.recipe.jitter}
    noise: ${scale.recipe.noise}
    label_smoothing: ${oc.select:scale.recipe.label_smoothing,0.1}
    head_boundary: ${oc.select:scale.recipe.head_boundary,null}
