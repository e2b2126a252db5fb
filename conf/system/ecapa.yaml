# @package _global_
defaults:
  - _self_
  - override /frontend: fbank
  - override /augment: scaled

system:
  name: ecapa
  about: "ECAPA-TDNN with an additive angular margin (Desplanques et al.)"
  sizes:
    small:
      {channels: 64, groups: 4, joined: 192, bottleneck: 32, dim: 64, copies: 0, epochs: 15, batch_size: 32,
       learning_rate: 0.003}
    # The larger of the paper's two networks.
    paper:
      {channels: 1024, groups: 8, joined: 1536, bottleneck: 128, dim: 192, copies: 2, epochs: 30,
       batch_size: 128, learning_rate: 0.001}
  size: ${oc.select:system.sizes.${scale.name},${system.sizes.small}}
  classifier:
    stage: ecapa
    input: frames
    fit: {augment: true}
    channels: ${system.size.channels}
    groups: ${system.size.groups}
    joined: ${system.size.joined}
    bottleneck: ${system.size.bottleneck}
    dim: ${system.size.dim}
    margin: 0.2
    scale: 30
    feature_mask: 0.125
    recipe:
      epochs: ${system.size.epochs}
      patience: 10
      batch_size: ${system.size.batch_size}
      learning_rate: ${system.size.learning_rate}
      weight_decay: 0.05
      crop_seconds: [2, 4]
      label_smoothing: 0.0
      time_mask: 0.05
      jitter: 0.0
  outputs: {raw: classifier, embeddings: classifier.embedding, attention: classifier.attention}
