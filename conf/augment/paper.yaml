# REL IV-D's fivefold set: each clip and four copies. Needs augment.noise_dir; the paper's is MUSAN.
defaults: [none, _self_]
copies: 4
cut_seconds: null
kinds: [reverb, noise, music, babble]
