sample_rate: 16000
model: openai/whisper-small # -tiny, -base, or a local folder
revision: null
layers: null # from 1; null is the last third
precision: auto # bfloat16 where the hardware has it
normalise: [] # an utterance's mean carries its language
features:
  stage: whisper
  input: audio
  model: ${frontend.model}
  revision: ${frontend.revision}
  layers: ${frontend.layers}
  precision: ${frontend.precision}
