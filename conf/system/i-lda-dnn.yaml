# @package _global_
defaults:
  - /part/neural_ivector@system
  - _self_
  - override /frontend: whisper

system:
  name: i-lda-dnn
  about: "i-vectors, LDA, feed-forward classifier (LEAP 4.1)"
  lda: {stage: lda, input: ivector, fit: {augment: true}, shrinkage: 0.1, length_norm: true}
  classifier:
    stage: feed_forward
    input: lda
    fit: {augment: true, augment_dev: "${augment.dev}"}
    hidden: ${scale.lda_dnn_hidden}
    dropout: 0.5
    recipe: ${scale.vector_recipe}
