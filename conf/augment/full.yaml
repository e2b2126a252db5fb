# Needs augment.noise_dir and sox.
defaults: [none, _self_]
copies: 4
kinds: [speed, modulated, noise, music, babble, reverb, compression, telephone]
codecs: [g711, amr-4.75, amr-6.7]
