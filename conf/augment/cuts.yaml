defaults: [none, _self_]
copies: 2
