"""Classifiers fitted by gradient descent."""

STAGES = {
    "xvector": "tdnn.XVector",
    "segment_xvectors": "tdnn.SegmentXVectors",
    "blstm": "recurrent.AttentionBlstm",
    "xvector_blstm": "recurrent.XVectorBlstm",
    "lstm": "recurrent.Lstm",
    "hgru": "hgru.Hgru",
    "feed_forward": "feed_forward.FeedForward",
    "transfer_dnn": "feed_forward.TransferDnn",
    "dnn_attention": "feed_forward.DnnAttention",
}
