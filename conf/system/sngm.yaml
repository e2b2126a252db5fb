# @package _global_
defaults:
  - /part/logistic@system
  - _self_
  - override /frontend: whisper

system:
  name: sngm
  about: "a regularised subspace n-gram model of trigram counts (BUT 3.4)"
  counts: {stage: ngram_counts, input: phones, order: 3, min_count: 0.002, acoustic_scale: 1.0}
  trigrams: {stage: ngram_vector, input: counts, uses: counts, keep: "${scale.sngm.trigrams}", form: trigrams}
  subspace:
    stage: multinomial_ivector
    input: trigrams
    uses: trigrams
    rank: ${scale.sngm.rank}
    passes: 4
    iterations: 5
    hessian: diagonal
    penalty: 10.0
  outputs: {raw: classifier, embeddings: subspace}
