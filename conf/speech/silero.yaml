# Silero VAD, pretrained. Unlike the others it tells speech from music and tones.
stage: silero_detector
input: audio
floor: 0.3
threshold: 0.8
min_seconds: 0.2
margin: 0.1
second_chance: true # for high voices, and for quiet speech beside a loud sound
