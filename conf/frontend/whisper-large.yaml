# The same from whisper-large-v3-turbo, whose encoder has seven times the weights. It wants a GPU.
defaults: [whisper, _self_]
model: openai/whisper-large-v3-turbo
layers: [21, 22, 23, 24, 25, 26, 27, 28] # the four above these keep less of how the words were said
