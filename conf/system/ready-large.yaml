# @package _global_
defaults:
  - ready
  - _self_

system:
  name: ready-large
  about: "the recipe of the large ready model: ready, with a larger Whisper's opinion on the doubtful clips"
  larger:
    stage: whisper
    input: [audio, speech]
    model: openai/whisper-large-v3-turbo
    precision: ${frontend.precision}
    frames: false
  opinion: {stage: second_opinion, input: [audio, speech, words], uses: [larger, open_set], sure: 0.9}
  second:
    stage: two_opinions
    input: [words, opinion]
    uses: [larger, open_set]
    fit: {augment_dev: true, dev_durations: [1], targets: [larger.logits]}
    neighbour_share: 0.8
    doubtful_share: 0.6
  outputs: {raw: second, second: second}
