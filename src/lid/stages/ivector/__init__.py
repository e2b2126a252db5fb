"""Gaussian mixtures, Baum-Welch statistics and subspace models."""

STAGES = {
    "ubm": "gmm.Ubm",
    "ivector": "total_variability.TotalVariability",
    "segment_ivectors": "segments.SegmentIvectors",
    "weighted_ivector": "relevance.WeightedIvector",
    "relevance": "relevance.Relevance",
    "supervector": "supervector.Supervector",
    "occupancy": "multinomial.Occupancy",
    "multinomial_ivector": "multinomial.MultinomialSubspace",
    "joint_ivector": "joint.JointSubspace",
}
