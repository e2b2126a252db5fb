# The papers' sizes, crops and losses; preset=paper adds their optimiser. docs/systems.md lists what the
# papers leave open.
defaults: [/part/recipe@segment_recipe, _self_]
name: paper
ubm: {components: 2048, passes: 10}
ivector: {rank: 500, passes: 10}
neural_ubm: {components: 2048}
neural_ivector: {rank: 500}
gsv_components: 1024
multinomial_rank: 600
sngm: {rank: 600, trigrams: 30000}
phones: {width: 1024, layers: 6, epochs: 20}
xvector: {width: 512, pooled: 1500, dim: 512}
blstm: {width: 256, attention: 128, dense: 512}
hgru: {widths: [256, 512, 512], attention: 128, dense: 512}
lstm_width: 512
dnn_attention: {width: 512, layers: 4, attention: 128}
norm: batch # or layer
hop_seconds: null # between the frames inside a network; null is the front end's
frame_layers: 0 # time-delay layers before a recurrent network over frames
readout: last # of the HGRU's windows
dnn_hidden: [512, 512]
lda_dnn_hidden: [128, 128]
relevance_hidden: [1024, 1024, 1024]
dense: 512
head_boundary: 6.5
# Networks over frames: plain cross-entropy, on snippets of 3 to 30 s (REL III-C, IV-F).
recipe:
  epochs: null # the length of a run; by default usual_steps, kept within passes
  steps: null # the same, in batches
  usual_steps: 10000
  passes: [40, 400]
  patience: null
  choose_by: calibrated_loss
  batch_size: 64
  muon: true
  learning_rate: 0.002
  weight_decay: 0.0
  label_smoothing: 0.0
  crop_seconds: [3, 30]
  joined: 1
  jitter: 0.0
  noise: 0.0
  warp: 0.2
  tempo: 0.15
  noise_floor: 0.5
  band_mask: 0.2
# Recurrent networks over 1 s vectors: SGD, on 15 s (REL III-B, IV-F; LEAP 4.3).
segment_recipe: {sgd: true, learning_rate: 0.01, crop_seconds: [15, 15]}
joint: {steps: null, usual_steps: 2000, learning_rate: 0.0003}
# Networks over one vector a recording: Adam (LEAP 3.3.2).
vector_recipe: {epochs: 40, patience: 6, batch_size: 64, learning_rate: 0.001, weight_decay: 0.0, label_smoothing: 0.0, jitter: 0.0}
