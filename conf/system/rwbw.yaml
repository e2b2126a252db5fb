# @package _global_
defaults:
  - /part/neural_ivector@system
  - _self_
  - override /frontend: whisper

system:
  name: rwbw
  about: "Baum-Welch statistics weighted by the entropy of a 1 s classifier (REL III-A, LEAP 4.2)"
  segments: {hop_seconds: 1.0}
  local:
    stage: feed_forward
    input: segments
    fit: {augment: true, augment_dev: "${augment.dev}"}
    hidden: ${scale.relevance_hidden}
    dropout: 0.3
    recipe: ${oc.select:scale.relevance_recipe,${scale.recipe}}
  relevance:
    stage: relevance
    input: local
    fit: {augment_dev: "${augment.dev}"}
    weighting: soft # hard, or their control: even
    limits: null
  weighted: {stage: weighted_ivector, input: [frames, ubm, relevance], uses: ivector}
  classifier:
    stage: feed_forward
    input: weighted
    fit: {augment: true, augment_dev: "${augment.dev}"}
    hidden: ${scale.dnn_hidden}
    dropout: 0.3
    recipe: ${scale.vector_recipe}
  outputs: {embeddings: weighted, segments: segments, attention: relevance}
