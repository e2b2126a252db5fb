# For a GPU and hundreds of hours: all but the lowest four layers are trained whole.
last_frozen: 4
classifier:
  rank: null
  pace: 0.03 # the encoder learns at 3e-5
  attention: 128
  recipe:
    epochs: 5
    patience: 2
    batch_size: 32
    learning_rate: 0.001
    weight_decay: 0.01
    crop_seconds: [2, 12]
    label_smoothing: 0.1
    time_mask: 0.1
