defaults: [none, _self_]
durations: [1, 3, 10, 30]
