"""Phone recognisers and what is computed from their posteriors."""

STAGES = {
    "pllr": "pllr.Pllr",
    "phone_recogniser": "recogniser.PhoneRecogniser",
    "hub_ctc": "external.HubCtc",
    "posterior_archive": "external.PosteriorArchive",
    "phone_alignment": "posteriors.PhoneAlignment",
    "ngram_counts": "ngrams.NgramCounts",
    "ngram_vector": "ngrams.NgramVector",
}
