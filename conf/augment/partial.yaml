# As augment=paper, but two copies in three have noise over only a part of the clip. Needs augment.noise_dir.
defaults: [paper, _self_]
kinds: [reverb, noise, music, babble, partial, partial, partial, partial, partial, partial, partial, partial]
dev: true
