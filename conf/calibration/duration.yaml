defaults: [scale, _self_]
duration: saturating
fit: {durations: [1, 3]}
