# Log-likelihood ratios of the phone recogniser's posteriors (BUT 3.5).
defaults: [/part/encoder@_here_, _self_]
name: pllr
ratios: {stage: pllr, input: phones, blank: remove}
frames: {stage: speech_frames, input: [ratios, speech], normalise: "${frontend.normalise}"}
