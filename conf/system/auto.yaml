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
  # Statistics by Gaussian: how a clip moves each cluster of frames. frontend.features.frames=false leaves
  # them out, and keeps the frames out of the cache.
  whitened: {stage: projection, input: spoken, dim: 320, method: pca}
  ubm: {stage: ubm, input: whitened, components: 64, passes: 4, top: 8, min_posterior: 0}
  # The clusters are best found in the leading dimensions, but the weaker ones move too.
  wide: {stage: projection, input: spoken, dim: 640, method: pca}
  supervector: {stage: supervector, input: [wide, ubm], scaling: root, relevance: 1}
  last_input: {with_frames_True: supervector, with_frames_False: features.pooled}
  search:
    stage: probe_search
    input:
      - speech
      - features.statistics
      - ${system.state}
      - ${system.logits}
      - ${oc.select:system.last_input.with_frames_${frontend.features.frames}}
    uses: features
    fit: {augment: true, durations: "${calibration.fit.durations}"}
    folds: 5
    poolings: [mean, deviation]
    max_layers: null
    decoder: true
    supervector: ${frontend.features.frames}
    back_ends: [lda, logistic]
    max_members: 4
    method: ${calibration.method}
    duration: ${calibration.duration}
  outputs: {raw: search, scores: search, embeddings: features.pooled}

frontend:
  features: {frames: true, statistics: true}
