# The larger network of Desplanques et al.
classifier:
  channels: 1024
  groups: 8
  joined: 1536
  bottleneck: 128
  dim: 192
  feature_mask: 0.125
  recipe:
    epochs: 30
    patience: 8
    batch_size: 128
    learning_rate: 0.001
    weight_decay: 0.01
    crop_seconds: [2, 4]
    time_mask: 0.05
