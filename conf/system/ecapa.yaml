# @package _global_
defaults:
  - _self_
  - optional /part/sizes@system: ecapa-${scale}
  - optional /part/augment@augment: ${scale}-${augment}
  - override /frontend: fbank

system:
  name: ecapa
  about: "ECAPA-TDNN with an additive angular margin (Desplanques et al.)"
  classifier:
    stage: ecapa
    input: frames
    fit: {augment: true}
    channels: 64
    groups: 4
    joined: 192
    bottleneck: 32
    dim: 64
    margin: 0.2
    scale: 30
    feature_mask: 0.15
    recipe:
      epochs: 15
      patience: 15
      batch_size: 32
      learning_rate: 0.003
      weight_decay: 0.05
      crop_seconds: [1.5, 4]
      label_smoothing: 0.0
      time_mask: 0.1
      jitter: 0.0
  outputs: {raw: classifier, embeddings: classifier.embedding, attention: classifier.attention}
