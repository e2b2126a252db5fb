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
    fit: {augment: true}
    hidden: ${scale.relevance_hidden}
    dropout: 0.3
    recipe: ${scale.recipe}
  relevance: {stage: relevance, input: local, weighting: soft, limits: null} # or hard
  weighted: {stage: weighted_ivector, input: [frames, ubm, relevance], uses: ivector}
  classifier:
    stage: feed_forward
    input: weighted
    fit: {augment: true}
    hidden: ${scale.dnn_hidden}
    dropout: 0.3
    recipe: ${scale.vector_recipe}
  outputs: {embeddings: weighted, segments: segments, attention: relevance}
