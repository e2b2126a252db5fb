# Sizes for a few hours of speech on a laptop.
name: small
ubm: {components: 256, passes: 6}
ivector: {rank: 200, passes: 6}
# The neural systems' i-vectors: an encoder's frames need fewer Gaussians than cepstra do.
neural_ubm: {components: 32}
neural_ivector: {rank: 100}
gsv_components: 64
multinomial_rank: 60
sngm: {rank: 200, trigrams: 10000}
phones: {width: 192, layers: 3, epochs: 6}
xvector: {width: 96, pooled: 192, dim: 96}
blstm: {width: 64, attention: 64, dense: 128}
hgru: {widths: [64, 96, 96], attention: 64, dense: 128}
lstm_width: 64
dnn_attention: {width: 96, layers: 3, attention: 64}
dnn_hidden: [256, 256]
lda_dnn_hidden: [128, 128]
relevance_hidden: [256, 256, 256]
dense: 128
head_boundary: 4.0
recipe: {epochs: 10, patience: 5, batch_size: 32, learning_rate: 0.002, weight_decay: 0.05, jitter: 0.5, noise: 0.0, crop_seconds: [1.5, 6]}
vector_recipe: {epochs: 30, patience: 10, batch_size: 64, learning_rate: 0.002, weight_decay: 0.05, jitter: 0.5}
