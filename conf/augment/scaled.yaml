# What finetune and ecapa start from: the synthetic kinds, in as many copies as the system's scale asks for.
defaults: [synthetic, _self_]
copies: ${oc.select:system.size.copies,0}
