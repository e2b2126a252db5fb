# @package _global_
defaults:
  - /part/neural_ivector@system
  - _self_
  - override /frontend: whisper

system:
  name: i-transfer-dnn
  about: "i-vectors, a network with cluster and language outputs (LEAP 3.3.3, system D)"
  classifier:
    stage: transfer_dnn
    input: ivector
    fit: {augment: true, augment_dev: "${augment.dev}"}
    hidden: ${scale.dnn_hidden}
    dropout: 0.3
    cluster_weight: 0.5
    recipe: ${scale.vector_recipe}
