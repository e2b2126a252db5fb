"""Systems on the same five folds, for docs/results.md and results/accents.md.

python benchmarks/accents.py MANIFEST
"""

from pages import publish, write_results
from systems_table import Bench, Row, parser_for

FOLDS = 5
# Systems on one encoder are given the same settings of it, so that it runs once for them all.
INT8 = "frontend.precision=int8 frontend.features.statistics=true"
BASE = f"frontend=whisper frontend.model=openai/whisper-base {INT8}"
LARGE = f"frontend=whisper-large {INT8}"
ONE_LAYER = "system.search={max_layers:1,max_members:1,decoder:false,supervector:false,back_ends:[lda]}"
NO_GAUSSIANS = "system.search.supervector=false"
WHISPER_SMALL = "`whisper-small`"
WHISPER_LARGE = "`whisper-large-v3-turbo`"
WHISPER_BASE = "`whisper-base`"

ROWS = {
    "layer-probe": Row("auto", WHISPER_SMALL, "layer-probe", f"{INT8} {ONE_LAYER}", "held to one layer"),
    "encoder-probe": Row("encoder-probe", WHISPER_SMALL, "layer-probe", INT8),
    "auto": Row("auto", WHISPER_SMALL, "layer-probe", INT8),
    "auto-means": Row("auto", WHISPER_SMALL, "layer-probe", f"{INT8} {NO_GAUSSIANS}", "with no Gaussians"),
    "layer-probe-large": Row(
        "auto", WHISPER_LARGE, "layer-probe-large", f"{LARGE} {ONE_LAYER}", "held to one layer"
    ),
    "auto-large": Row("auto", WHISPER_LARGE, "layer-probe-large", LARGE),
    "auto-means-large": Row(
        "auto", WHISPER_LARGE, "layer-probe-large", f"{LARGE} {NO_GAUSSIANS}", "with no Gaussians"
    ),
    "layer-probe-base": Row(
        "auto", WHISPER_BASE, "layer-probe-base", f"{BASE} {ONE_LAYER}", "held to one layer"
    ),
    **{
        f"{name}-base": Row(name, WHISPER_BASE, "layer-probe-base", BASE)
        for name in ("encoder-probe", "auto", "i-gaussian", "i-lda-dnn", "x-post", "x-blstm", "hgru")
    },
    "finetune": Row("finetune", WHISPER_BASE, "layer-probe-base", "frontend.model=openai/whisper-base"),
    "wav2vec2-probe": Row(
        "encoder-probe",
        "`wav2vec2-base-960h`",
        "layer-probe-base",
        "frontend=hub frontend.model=facebook/wav2vec2-base-960h",
    ),
    "i-gaussian": Row("i-gaussian", "`mfcc-sdc`", "i-gaussian"),
    "ecapa": Row("ecapa", "`fbank`", "i-gaussian"),
}


def write_tables(bench: Bench) -> None:
    publish("results.md", "accents", bench.summary(list(ROWS)))
    write_results("accents", "accents.py", {"Every system": bench.details()})


def main() -> None:
    options = parser_for(ROWS, __doc__, "runs/accents").parse_args()
    bench = Bench("accents", ROWS, [f"data.manifest={options.manifest}", f"data.folds={FOLDS}"], options.runs)
    for name in bench.wanted(options.only, list(ROWS)):
        bench.measure(name)
        write_tables(bench)
    write_tables(bench)


if __name__ == "__main__":
    main()
