stage: hub_ctc
input: audio
model: facebook/wav2vec2-base-960h
revision: null
