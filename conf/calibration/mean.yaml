defaults: [scale, _self_]
method: mean
