"""Transforms, classifiers and calibration of fixed-length vectors."""

STAGES = {
    "mean": "transforms.Mean",
    "select": "transforms.Select",
    "wccn": "transforms.Wccn",
    "lda": "transforms.Lda",
    "nap": "transforms.Nap",
    "pca": "transforms.Pca",
    "cosine": "gaussian.Cosine",
    "gaussian": "gaussian.Gaussian",
    "mmi": "gaussian.MmiGaussian",
    "logistic": "logistic.Logistic",
    "svm": "svm.Svm",
    "calibration": "calibration.Calibration",
    "out_of_set": "open_set.OutOfSet",
    "speech_gate": "open_set.SpeechGate",
}
