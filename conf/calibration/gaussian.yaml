defaults: [scale, _self_]
method: gaussian
