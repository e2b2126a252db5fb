# Needs no recordings and no other program.
defaults: [none, _self_]
copies: 2
kinds: [speed, modulated, babble, reverb, compression, telephone]
