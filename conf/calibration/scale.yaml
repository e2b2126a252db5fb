stage: calibration
input: [speech, "${system.outputs.raw}"]
fit: {split: dev, durations: [], augment: "${augment.dev}"}
method: scale # mean, scale, affine, gaussian or pairs
duration: none # sqrt, log, saturating or bins
divisors: [] # none, sqrt or log for each member of a fusion
bins: [2, 6]
penalty: 30
offset_penalty: 3
