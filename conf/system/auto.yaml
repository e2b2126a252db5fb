# @package _global_
defaults:
  - _self_
  - override /frontend: whisper

system:
  name: auto
  about: "the layers, pooling and back ends of a frozen encoder that do best on your corpus, fused"
  # An encoder with no decoder names another vector in place of these two; the search passes over it.
  state: ${oc.select:frontend.vector,features.state}
  logits: ${oc.select:frontend.vector,features.logits}
  search:
    stage: probe_search
    input: [speech, features.statistics, "${system.state}", "${system.logits}"]
    uses: features
    fit: {augment: true, durations: "${calibration.fit.durations}"}
    folds: 5
    poolings: [mean, deviation]
    max_layers: null
    decoder: true
    back_ends: [lda, logistic]
    max_members: 4
    method: ${calibration.method}
    duration: ${calibration.duration}
  outputs: {raw: search, scores: search, embeddings: features.pooled}

frontend:
  features: {frames: false, statistics: true}
