defaults: [scale, _self_]
method: pairs
