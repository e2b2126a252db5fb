stage: calibration
input: [speech, "${system.outputs.raw}"]
fit: {split: dev, durations: [], augment: false}
method: scale # mean, scale, affine, gaussian or pairs
duration: none # sqrt, log, saturating or bins
bins: [2, 6]
penalty: 30
offset_penalty: 3
