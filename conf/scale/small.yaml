# Sizes for a few hours of speech on a laptop.
defaults: [/part/recipe@segment_recipe, _self_]
name: small
ubm: {components: 256, passes: 6}
ivector: {rank: 200, passes: 6}
# The neural systems' i-vectors: an encoder's frames need fewer Gaussians than cepstra do.
neural_ubm:
  components: ${scale.by_frontend.${scale.frontend_kind}.components}
neural_ivector:
  rank: ${scale.by_frontend.${scale.frontend_kind}.rank}
gsv_components: 64
multinomial_rank: 60
sngm: {rank: 200, trigrams: 10000}
phones: {width: 192, layers: 3, epochs: 6}
xvector: {width: 160, pooled: 384, dim: 128}
blstm: {width: 64, attention: 64, dense: 128}
hgru: {widths: [96, 96, 96], attention: 64, dense: 128}
lstm_width: 96
dnn_attention: {width: 160, layers: 3, attention: 64}
norm: batch # or layer
hop_seconds: 0.02 # between the frames inside a network
frame_layers: 1 # time-delay layers before a recurrent network over frames
readout: mean # of the HGRU's windows
dnn_hidden: [256, 256]
lda_dnn_hidden: [128, 128]
relevance_hidden: [256, 256, 256]
dense: 128
head_boundary: 2.5
# A network has far more to learn from spectra than from a pretrained encoder's frames.
by_frontend:
  spectral:
    steps: 4000
    joint_steps: 1500
    jitter: 0.0
    noise: 0.0
    time_mask: 0.1
    segment_jitter: 0.7
    components: 256
    rank: 200
  encoder:
    steps: 400
    joint_steps: 150
    jitter: 0.3
    noise: 0.5
    time_mask: 0.0
    segment_jitter: ${scale.recipe.jitter}
    components: 32
    rank: 100
frontend_kind: ${oc.select:frontend.kind,spectral}
# Networks over frames.
recipe:
  epochs: null # the length of a run; by default usual_steps, kept within passes
  steps: null # the same, in batches
  usual_steps: ${scale.by_frontend.${scale.frontend_kind}.steps}
  passes: [10, 400]
  patience: null
  choose_by: calibrated_loss
  batch_size: 64
  muon: true
  learning_rate: 0.007
  weight_decay: 0.1
  crop_seconds: [1.2, 3]
  joined: 2
  jitter: ${scale.by_frontend.${scale.frontend_kind}.jitter}
  noise: ${scale.by_frontend.${scale.frontend_kind}.noise}
  warp: 0.2
  tempo: 0.15
  noise_floor: 0.5
  band_mask: 0.2
  time_mask: ${scale.by_frontend.${scale.frontend_kind}.time_mask}
  recentre: true
# Networks over 1 s vectors.
segment_recipe: {usual_steps: 400, jitter: "${scale.by_frontend.${scale.frontend_kind}.segment_jitter}", noise: 0.5, time_mask: 0.0}
relevance_recipe: ${scale.segment_recipe}
# The TDNN and the BLSTM together, once each has been trained.
joint: {steps: null, usual_steps: "${scale.by_frontend.${scale.frontend_kind}.joint_steps}", learning_rate: 0.002}
# Networks over one vector a recording.
vector_recipe: {epochs: 30, patience: 10, batch_size: 64, learning_rate: 0.002, weight_decay: 0.05, jitter: 0.5}
