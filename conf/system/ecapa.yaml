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
      {channels: 128, groups: 4, joined: 256, bottleneck: 32, dim: 128, dense: null, copies: 0, hop_seconds: 0.02,
       margin: 0.05, scale: 8, # the paper's are too hard a start for a few hours of speech
       usual_steps: "${oc.select:scale.by_frontend.${oc.select:frontend.kind,spectral}.steps,4000}",
       epochs: null, steps: null, batch_size: 64, learning_rate: 0.007}
    # The larger of the paper's two networks.
    paper:
      {channels: 1024, groups: 8, joined: 1536, bottleneck: 128, dim: 192, dense: null, copies: 2, hop_seconds: null,
       margin: 0.2, scale: 30, epochs: null, steps: null, usual_steps: 10000,
       batch_size: 128, learning_rate: 0.002}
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
    dense: ${system.size.dense}
    margin: ${system.size.margin}
    scale: ${system.size.scale}
    feature_mask: 0.0
    hop_seconds: ${system.size.hop_seconds}
    recipe:
      epochs: ${scale.recipe.epochs}
      steps: ${scale.recipe.steps}
      usual_steps: ${scale.recipe.usual_steps}
      passes: ${scale.recipe.passes}
      patience: ${scale.recipe.patience}
      choose_by: ${scale.recipe.choose_by}
      batch_size: ${scale.recipe.batch_size}
      balanced: ${scale.recipe.balanced}
      muon: ${scale.recipe.muon}
      learning_rate: ${scale.recipe.learning_rate}
      weight_decay: ${scale.recipe.weight_decay}
      crop_seconds: ${scale.recipe.crop_seconds}
      joined: ${scale.recipe.joined}
      label_smoothing: ${scale.recipe.label_smoothing}
      time_mask: ${scale.recipe.time_mask}
      recentre: ${scale.recipe.recentre}
      jitter: ${scale.recipe.jitter}
      warp: ${scale.recipe.warp}
      tempo: ${scale.recipe.tempo}
      noise_floor: ${scale.recipe.noise_floor}
      band_mask: ${scale.recipe.band_mask}
  outputs: {raw: classifier, embeddings: classifier.embedding, attention: classifier.attention}

scale:
  recipe:
    epochs: ${system.size.epochs}
    steps: ${system.size.steps}
    usual_steps: ${system.size.usual_steps}
    batch_size: ${system.size.batch_size}
    learning_rate: ${system.size.learning_rate}
    balanced: true
    weight_decay: 0.1
    crop_seconds: [1.5, 3]
    joined: 2
    label_smoothing: 0.0
    time_mask: 0.1
    recentre: true
    jitter: 0.0
