# Hidden layers of a frozen wav2vec 2.0, XLS-R, MMS, HuBERT, WavLM or w2v-BERT. Needs the hub extra.
name: hub
kind: encoder # and not spectral: it sets how networks are trained on it
sample_rate: 16000
model: facebook/wav2vec2-base-960h # or a local folder
revision: null
layers: null # from 1, or from -1 for the last; null is the middle third
precision: auto # bfloat16 where the hardware has it
normalise: [] # an utterance's mean carries its language
dim: 80 # null leaves the frames whole
projection: discriminant # or pca
vector: features.pooled # what a probe reads
features:
  stage: hub_encoder
  input: audio
  model: ${frontend.model}
  revision: ${frontend.revision}
  layers: ${frontend.layers}
  precision: ${frontend.precision}
  frames: true
  statistics: false
spoken: {stage: speech_frames, input: [features, speech], normalise: "${frontend.normalise}"}
frames: {stage: projection, input: spoken, dim: "${frontend.dim}", method: "${frontend.projection}"}
