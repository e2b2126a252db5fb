defaults: [scale, _self_]
method: affine
