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
      {channels: 128, groups: 4, joined: 256, bottleneck: 32, dim: 128, copies: 0, hop_seconds: 0.02,
       margin: 0.05, scale: 8, # the paper's are too hard a start for a few hours of speech
       epochs: null, steps: "${oc.select:scale.recipe.steps,4000}", batch_size: 64, learning_rate: 0.007}
    # The larger of the paper's two networks.
    paper:
      {channels: 1024, groups: 8, joined: 1536, bottleneck: 128, dim: 192, copies: 2, hop_seconds: null,
       margin: 0.2, scale: 30, epochs: null, steps: 10000, batch_size: 128, learning_rate: 0.002}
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
    margin: ${oc.select:system.size.margin,0.2}
    scale: ${oc.select:system.size.scale,30}
    feature_mask: 0.0
    hop_seconds: ${oc.select:system.size.hop_seconds,null}
    recipe:
      epochs: ${system.size.epochs} # if it is set, it takes the place of steps
      steps: ${oc.select:system.size.steps,null}
      passes: ${oc.select:scale.recipe.passes,[10,400]}
      patience: null
      choose_by: calibrated_loss
      batch_size: ${system.size.batch_size}
      muon: true
      learning_rate: ${system.size.learning_rate}
      weight_decay: 0.1
      crop_seconds: [1.5, 3]
      joined: 2
      label_smoothing: 0.0
      time_mask: 0.1
      recentre: true
      jitter: 0.0
      warp: 0.2
      tempo: 0.15
      noise_floor: 0.5
      band_mask: 0.2
  outputs: {raw: classifier, embeddings: classifier.embedding, attention: classifier.attention}
