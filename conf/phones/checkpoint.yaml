# The recogniser inside another phonetic system.
stage: import
checkpoint: ???
role: phones
