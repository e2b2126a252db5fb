# @package _global_
defaults:
  - _self_
  - override /speech: silero
  - override /frontend: whisper

system:
  name: ready
  about: "the recipe of the ready models: Whisper's logits and a light head, for over 100 languages"
  head:
    stage: ready_head
    input: [speech, features.logits, features.state, features.pooled]
    uses: features
    fit: {augment_dev: true, dev_durations: [1]}
    shrinkage: 0.6
    source_weight: 2
    margin: 0
    neighbour_margin: 0
    population_weight: 0.7
  short_gate: # for the sneezes and cries that pass Silero: system.outputs.speech=short_gate
    stage: speech_gate
    input: [features.pooled, speech]
    fit: {noise: "${augment.noise_dir}", durations: [0.6], augment: true, augment_dev: true, dev_durations: [1]}
    miss: 0.002
    max_seconds: 2
  transcripts:
    stage: transcripts
    input: [audio, speech, open_set]
    uses: [features, open_set]
    sure: 0.95
    candidates: 3
    tokens: 16
    min_seconds: 2
  words:
    stage: word_check
    input: [open_set, transcripts]
    uses: open_set
    fit: {augment_dev: true, dev_durations: [1]}
    doubtful_share: 0.6
  outputs: {raw: head, scores: head, words: words, speech: speech, embeddings: features.state}

frontend:
  precision: int8
  features: {input: [audio, speech], frames: false}
data: {max_train_clips: 40, max_dev_clips: 10, max_train_seconds: 10}
augment:
  copies: 1
  cut_seconds: [1, 6]
  kinds: [noise, music, babble, reverb, compression, telephone]
  snr_db: [10, 15, 20]
open_set:
  stage: unknown_language
  input: ${system.head.input}
  fit: {split: train, augment: false, augment_dev: true, dev_durations: [1]}
  prior: 0.25
  doubt: entropy
  neighbours: 3
  sure_cosine: null
