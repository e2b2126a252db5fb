# @package _global_
defaults:
  - /part/neural_ivector@system
  - _self_
  - override /frontend: whisper

system:
  name: i-dnn
  about: "i-vectors, feed-forward classifier (LEAP 3.3.2, system B)"
  classifier:
    stage: feed_forward
    input: ivector
    fit: {augment: true, augment_dev: "${augment.dev}"}
    hidden: ${scale.dnn_hidden}
    dropout: 0.3
    recipe: ${scale.vector_recipe}
