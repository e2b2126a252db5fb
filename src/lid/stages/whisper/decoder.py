"""Whisper's decoder: the first words of a clip, greedily, in each of several languages.

A clip's languages share its keys and values, and so attend to it as further queries. The summarised padding
is a bias on that attention, as it is in the encoder.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import torch
from torch import Tensor
from torch.nn import functional as F

from lid.core import batching
from lid.data.transfer import fetching_tensors
from lid.numerics.products import FrozenLinear
from lid.stages.whisper.model import Linear, WhisperModel, attention
from lid.stages.whisper.vocabulary import Vocabulary

# A GPU's shapes. They are few, since a graph of all steps takes as long to capture as ten replays.
BATCH_CLIPS = (1, 8, 64)
_TOKEN_UNIT = 520
_CLIP_SECONDS = 30  # of a batch's budget: the keys and values of all layers are kept
OUTPUT = "output"  # stands for the layer that gives the logits


@dataclass(frozen=True)
class Decoded:
    """``tokens`` and their ``log_probabilities`` are (clips, languages, steps).

    ``lengths`` (clips, languages) count the end token too. After it the log probabilities are 0.
    """

    tokens: Tensor
    log_probabilities: Tensor
    lengths: Tensor


class Decoder:
    """Computes in the type of its ``model``, which also holds its weights."""

    def __init__(self, model: WhisperModel) -> None:
        self.model = model
        self.vocabulary = Vocabulary(model.weights.folder)
        self._layers = [f"decoder.layers.{number}" for number in range(model.config.decoder_layers)]
        self._linear = cache(self.make_linear)
        self._allowed = torch.tensor(self.vocabulary.allowed, device=model.device)
        self._prompt = torch.tensor([model.config.start_token, 0, *self.vocabulary.task], device=model.device)
        self._not_first = torch.isin(self._allowed, self._allowed.new_tensor(self.vocabulary.not_first))

    def make_linear(self, *names: str) -> Linear:
        """The projections ``names`` as one layer. A subclass may compute it in another way."""
        weight, bias = (part.to(self.model.device, self.model.dtype) for part in self.weights_of(*names))
        return FrozenLinear(weight, bias)

    def weights_of(self, *names: str) -> tuple[Tensor, Tensor]:
        """The weight and bias. ``OUTPUT`` has rows only for the tokens that a transcript may hold."""
        if names != (OUTPUT,):
            return self.model.weights.linear(*names)
        weight, bias = self.model.weights.linear(self.model.config.output_layer)
        return weight[self.vocabulary.allowed], bias[self.vocabulary.allowed]

    def start(
        self, memories: Tensor, lengths: Sequence[int], languages: Tensor, steps: int
    ) -> Callable[[], Decoded]:
        """``decode`` in batches that suit the device, for memories of which ``lengths`` tokens are real.

        The function that this returns waits for the result, and gives it on the CPU.
        """
        policy = batching.batch_policy(memories.device)
        # Alone, a clip's rounding cannot depend on its neighbours, and a CPU loses little by that.
        most = max(size for size in BATCH_CLIPS if size == 1 or size * _CLIP_SECONDS <= policy.seconds)
        most = most if policy.fixed_shapes else 1
        parts = []
        for first in range(0, len(lengths), most):
            own = slice(first, first + most)
            count, tokens = len(lengths[own]), max(lengths[own])
            rows = torch.arange(min(size for size in BATCH_CLIPS if size >= count), device=memories.device)
            rows = rows.clamp(max=count - 1) + first
            spare = -tokens % _TOKEN_UNIT if policy.fixed_shapes else 0
            found = self.decode(F.pad(memories[rows, :tokens], (0, 0, 0, spare)), languages[rows], steps)
            unused = (0, steps - found.tokens.shape[2])
            padded = (
                F.pad(found.tokens, unused, value=self.vocabulary.end),
                F.pad(found.log_probabilities, unused),
            )
            parts.append([part[:count] for part in (*padded, found.lengths)])
        fetch = fetching_tensors([*map(torch.cat, zip(*parts))], memories.device)
        return lambda: Decoded(*fetch())

    def decode(self, memories: Tensor, languages: Tensor, steps: int) -> Decoded:
        """Up to ``steps`` tokens of each clip, after each of its ``languages``' tokens (clips, languages).

        ``memories`` (clips, tokens, width + 1) are the encoder's output, then how many positions each token
        stands for.
        """
        return Decoded(
            **self.model.graphed(("decode", steps), partial(self._decode, steps), memories, languages)
        )

    def prompts(self, languages: Tensor) -> Tensor:
        """(clips, languages, count): the tokens that ask for a transcript in each."""
        tokens = self._prompt.repeat(*languages.shape, 1)
        tokens[..., 1] = languages
        return tokens

    def audio_of(self, memories: Tensor) -> list[Tensor]:
        """The bias of the audio's tokens, then each layer's keys and values (clips, heads, tokens, size)."""
        encoded = memories[..., :-1].to(self.model.dtype).contiguous()
        audio = [memories[:, None, None, :, -1].log().to(self.model.dtype)]
        for name in self._layers:
            both = self._linear(f"{name}.encoder_attn.k_proj", f"{name}.encoder_attn.v_proj")(encoded)
            audio += (
                both.unflatten(2, (2, self.model.config.heads, -1))
                .permute(2, 0, 3, 1, 4)
                .contiguous()
                .unbind()
            )
        return audio

    def no_text(self, rows: int) -> list[Tensor]:
        """Each layer's keys and values (clips × languages, heads, positions, size) before the first token."""
        heads = self.model.config.heads
        shape = (rows, heads, 0, self.model.config.width // heads)
        return [torch.zeros(shape, dtype=self.model.dtype, device=self.model.device)] * (
            2 * len(self._layers)
        )

    def step(
        self, tokens: Tensor, audio: Sequence[Tensor], text: Sequence[Tensor]
    ) -> tuple[Tensor, Tensor, list[Tensor]]:
        """The likeliest next token and its log probability (clips, languages), and the longer ``text``.

        ``tokens`` (clips, languages, count) follow those that ``text`` holds.
        """
        norm = self.model.norm
        every = torch.arange(text[0].shape[2] + tokens.shape[2], device=tokens.device)
        places = torch.arange(tokens.shape[2], device=tokens.device) + text[0].shape[2]
        causal = (every <= places[:, None]).to(self.model.dtype).log()
        hidden = (
            self._embeddings[tokens].float() + self.model.tensor("decoder.embed_positions.weight")[places]
        )
        longer = []
        for number, name in enumerate(self._layers):
            own = slice(2 * number, 2 * number + 2)
            change, *grown = self._self_attention(
                norm(hidden, f"{name}.self_attn_layer_norm"), name, text[own], causal
            )
            longer += grown
            hidden += change
            hidden += self._cross_attention(
                norm(hidden, f"{name}.encoder_attn_layer_norm"), name, audio[1:][own], audio[0]
            )
            expanded = self._linear(f"{name}.fc1")(norm(hidden, f"{name}.final_layer_norm"))
            hidden += self._linear(f"{name}.fc2")(F.gelu(expanded.float()))
        logits = self._linear(OUTPUT)(norm(hidden[:, :, -1], "decoder.layer_norm")).float()
        logits = logits.masked_fill(self._not_first & (places[-1] < len(self._prompt)), -torch.inf)
        best, chosen = logits.max(2)
        return self._allowed[chosen], best - logits.logsumexp(2), longer

    def _decode(self, steps: int, memories: Tensor, languages: Tensor) -> dict[str, Tensor]:
        tokens, audio, text = (
            self.prompts(languages),
            self.audio_of(memories),
            self.no_text(languages.numel()),
        )
        may_stop = not batching.batch_policy(memories.device).fixed_shapes  # a GPU would wait to be asked
        is_open = torch.ones_like(languages, dtype=torch.bool)
        chosen, log_probabilities, counted = [], [], []
        for _ in range(steps):
            likeliest, log_probability, text = self.step(tokens, audio, text)
            chosen.append(torch.where(is_open, likeliest, self.vocabulary.end))
            log_probabilities.append(log_probability * is_open)
            counted.append(is_open)
            tokens = chosen[-1][..., None]
            is_open = chosen[-1] != self.vocabulary.end
            if may_stop and not is_open.any():
                break
        return {
            "tokens": torch.stack(chosen, 2),
            "log_probabilities": torch.stack(log_probabilities, 2),
            "lengths": torch.stack(counted).sum(0),
        }

    @cached_property
    def _embeddings(self) -> Tensor:
        """A CPU reads its few rows from the mapped file."""
        return self.model.weights["decoder.embed_tokens.weight"].to(self.model.device)

    def _self_attention(
        self, hidden: Tensor, layer: str, text: Sequence[Tensor], causal: Tensor
    ) -> list[Tensor]:
        """For ``hidden`` (clips, languages, count, width): its change, and the longer keys and values."""
        name = f"{layer}.self_attn"
        projected = self._linear(*(f"{name}.{part}_proj" for part in "qkv"))(hidden.flatten(0, 1))
        by_head = projected.to(self.model.dtype).unflatten(2, (3, self.model.config.heads, -1))
        query, *own = by_head.permute(2, 0, 3, 1, 4).unbind()
        keys, values = (torch.cat(pair, dim=2) for pair in zip(text, own))
        attended = attention(query, keys, values, causal)
        return [
            self._linear(f"{name}.out_proj")(attended.transpose(1, 2).reshape(hidden.shape)),
            keys,
            values,
        ]

    def _cross_attention(self, hidden: Tensor, layer: str, audio: Sequence[Tensor], bias: Tensor) -> Tensor:
        name = f"{layer}.encoder_attn"
        queries = self._linear(f"{name}.q_proj")(hidden.flatten(1, 2)).to(self.model.dtype)
        queries = queries.unflatten(2, (self.model.config.heads, -1)).transpose(1, 2)
        attended = attention(queries, audio[0], audio[1], bias)
        return self._linear(f"{name}.out_proj")(attended.transpose(1, 2).reshape(hidden.shape))
