"""Reading audio: decoding, mixing, resampling and levelling. No torch."""
