"""Fixtures: small random models of each family that ``frontend=hub`` runs."""

import pytest
import torch

_LAYERS = {
    "hidden_size": 16,
    "num_hidden_layers": 3,
    "num_attention_heads": 2,
    "intermediate_size": 24,
    "initializer_range": 0.3,
}
_CONVOLUTIONS = {"conv_dim": [6] * 7, "num_conv_pos_embeddings": 8, "num_conv_pos_embedding_groups": 2}
_LARGE = {"feat_extract_norm": "layer", "do_stable_layer_norm": True, "conv_bias": True}
# Each published model's class and the settings that set it apart, then whether its input is normalised.
_MODELS = {
    "wav2vec2": ("Wav2Vec2ForCTC", _CONVOLUTIONS, True),
    "xls-r": ("Wav2Vec2ForPreTraining", _CONVOLUTIONS | _LARGE | {"num_codevectors_per_group": 4}, True),
    "mms": ("Wav2Vec2ForSequenceClassification", _CONVOLUTIONS | _LARGE | {"adapter_attn_dim": 4}, True),
    "hubert": ("HubertModel", _CONVOLUTIONS, False),
    "wavlm": ("WavLMModel", _CONVOLUTIONS, False),
    "wavlm-large": ("WavLMModel", _CONVOLUTIONS | _LARGE, True),
    "w2v-bert": ("Wav2Vec2BertModel", {"conv_depthwise_kernel_size": 5}, True),
}


@pytest.fixture(scope="session")
def hub_folder(tmp_path_factory):
    """Gives the folder of a small random model of a family, as ``save_pretrained`` writes it."""
    transformers = pytest.importorskip("transformers")
    root = tmp_path_factory.mktemp("hub")

    def folder(family):
        if not (root / family).exists():
            name, settings, normalises = _MODELS[family]
            kind = getattr(transformers, name)
            torch.manual_seed(0)
            model = kind(kind.config_class(**_LAYERS, **settings))
            with torch.no_grad():
                for parameter in model.parameters():
                    parameter += 0.1 * torch.randn_like(parameter)  # or norms and biases would all be alike
            model.save_pretrained(root / family)
            if family == "w2v-bert":
                transformers.SeamlessM4TFeatureExtractor().save_pretrained(root / family)
            else:
                transformers.Wav2Vec2FeatureExtractor(do_normalize=normalises).save_pretrained(root / family)
        return root / family

    return folder


@pytest.fixture(params=_MODELS)
def family(request):
    return request.param
