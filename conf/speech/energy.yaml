stage: energy_detector
input: audio
margin: 0.1
