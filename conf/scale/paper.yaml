# The papers' sizes and training recipes. docs/systems.md lists those that the papers leave open.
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
dnn_hidden: [512, 512]
lda_dnn_hidden: [128, 128]
relevance_hidden: [1024, 1024, 1024]
dense: 512
head_boundary: 6.5
# Networks over frames: plain cross-entropy and Adam, on snippets of 3 to 30 s (REL III-C, IV-F).
recipe:
  epochs: 40
  patience: 6
  batch_size: 64
  learning_rate: 0.0001
  weight_decay: 0.0
  label_smoothing: 0.0
  jitter: 0.0
  noise: 0.0
  crop_seconds: [3, 30]
# Recurrent networks over 1 s vectors: SGD, on 15 s (REL III-B, IV-F; LEAP 4.3).
segment_recipe:
  sgd: true
  learning_rate: 0.01
  crop_seconds: [15, 15]
  epochs: ${scale.recipe.epochs}
  patience: ${scale.recipe.patience}
  batch_size: ${scale.recipe.batch_size}
  weight_decay: ${scale.recipe.weight_decay}
  label_smoothing: ${scale.recipe.label_smoothing}
  jitter: ${scale.recipe.jitter}
  noise: ${scale.recipe.noise}
  head_boundary: ${oc.select:scale.recipe.head_boundary,null}
# Networks over one vector a recording: Adam (LEAP 3.3.2).
vector_recipe: {epochs: 40, patience: 6, batch_size: 64, learning_rate: 0.001, weight_decay: 0.0, label_smoothing: 0.0, jitter: 0.0}
