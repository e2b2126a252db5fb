# What finetune and ecapa get at scale=paper, unless another augment group is chosen. copies=0 turns it off.
copies: 2
kinds: [speed, modulated, babble, reverb, compression, telephone]
