kind: encoder # and not spectral: it sets how networks are trained on it
sample_rate: 16000
model: openai/whisper-small # -tiny, -base, or a local folder
revision: null
layers: null # from 1; null is the last third
precision: auto # bfloat16 where the hardware has it; or float32, or int8 for speed on a CPU
padding: auto # the cheapest that suits the model; or summary, quarter, full or none
context: null # the seconds that a frame can hear; null is up to 30
normalise: [] # an utterance's mean carries its language
features:
  stage: whisper
  input: audio # [audio, speech] cuts out long stretches with no speech first
  model: ${frontend.model}
  revision: ${frontend.revision}
  layers: ${frontend.layers}
  precision: ${frontend.precision}
  padding: ${frontend.padding}
  context_seconds: ${frontend.context}
  frames: true
  statistics: false
