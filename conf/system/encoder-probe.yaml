# @package _global_
defaults:
  - _self_
  - override /frontend: whisper

system:
  name: encoder-probe
  about: "a shrinkage LDA on Whisper's decoder state or pooled layers"
  vector: ${oc.select:frontend.vector,features.state} # or features.pooled
  classifier:
    stage: gaussian
    input: ${system.vector}
    fit: {augment: true, durations: []}
    shrinkage: 0.3
  outputs: {raw: classifier, embeddings: "${system.vector}"}
