"""Every system on lid14, for docs/results.md and results/lid14.md: python benchmarks/results.py MANIFEST"""

from pages import publish, table, write_results
from systems_table import Bench, Row, change, figures_of, parser_for, with_interval

from lid.evaluation.metrics import cavg_open_set
from lid.evaluation.report import formatted
from lid.evaluation.run import Run

I_VECTORS = "i-gaussian i-lda-svm i-svm i-cosine i-logreg i-mmi i-joint gsv-svm"
FRAME_NETWORKS = "x-post x-lda-svm x-blstm x-blstm-e2e hgru lstm dnn-attention"
ON_WHISPER = (
    f"encoder-probe whisper-lid auto fusion {FRAME_NETWORKS} i-blstm i-lstm i-dnn i-lda-dnn i-transfer-dnn "
    "i-segment-mean rwbw pllr prsvm prsvm-parallel sngm senone-acoustic senone-phonotactic senone-joint"
)
BEST_NETWORK = "x-post frontend=fbank"  # by its cross-entropy on dev
WHISPER = "`whisper-small`"

FROM_AUDIO = {
    **{name: Row(name, "`mfcc-sdc`", "i-gaussian") for name in I_VECTORS.split()},
    **{
        f"{name}-fbank": Row(name, "`fbank`", "i-gaussian", "frontend=fbank")
        for name in (*FRAME_NETWORKS.split(), "ecapa")
    },
    "fusion-audio": Row(
        "fusion",
        "both",
        "i-gaussian",
        f"\"system.members=[i-gaussian,'{BEST_NETWORK}']\"",
        f"of `i-gaussian` and `{BEST_NETWORK.split()[0]}`",
    ),
}
PRETRAINED = {name: Row(name, WHISPER, "encoder-probe") for name in ON_WHISPER.split()}
VARIANTS = {
    "x-post-mfcc": Row("x-post", "`mfcc`", "i-gaussian", "frontend=mfcc"),
    **{
        f"i-gaussian-{name}": Row("i-gaussian", f"`{name}`", "i-gaussian", f"frontend={name}")
        for name in ("plp-rasta-sdc", "plp2", "2d-ar", "whisper", "bottleneck", "pllr")
    },
    "rwbw-hard": Row("rwbw", WHISPER, "rwbw", "system.relevance.weighting=hard", "hard weights"),
    "fusion-scale": Row("fusion", WHISPER, "fusion", "calibration=scale", "one scale for all durations"),
}
# A whole run at the papers' sizes takes a CPU days. A short one shows whether they learn.
SHORT_RUN = "scale.recipe={steps:300,batch_size:16} scale.joint.steps=100"
PAPER_SIZED = {
    f"{name}-paper": Row(
        name, "`fbank`", "i-gaussian", f"frontend=fbank scale=paper {SHORT_RUN}", "`scale=paper`, a short run"
    )
    for name in FRAME_NETWORKS.split()
}
# The papers' HGRU reads raw frames through three levels, and starts the most slowly.
PAPER_SIZED["hgru-paper-longer"] = Row(
    "hgru",
    "`fbank`",
    "i-gaussian",
    f"frontend=fbank scale=paper {SHORT_RUN} scale.recipe.steps=1500",
    "`scale=paper`, five times as long",
)
ROWS = FROM_AUDIO | PRETRAINED | VARIANTS | PAPER_SIZED
HELD_OUT = "[et,it,nl,tr]"  # from four different clusters
# What is claimed, the row that has it, and its control.
ON_CUTS = [("Calibration by duration", "fusion", "fusion-scale"), ("Fusion", "fusion", "encoder-probe")]
CUTS = ("3s", "1s")


def measure_cuts(bench: Bench) -> None:
    runs = {}
    for name in ("whisper-lid", "encoder-probe", "fusion", "fusion-scale"):
        folder = bench.train(name)
        places = [f"checkpoint={folder / 'model.ckpt'}", f"output_dir={folder / 'cuts'}"]
        bench.call("evaluate", *places, "conditions.durations=[1,3]")
        runs[name] = Run.load(folder / "cuts")
    figures = {
        name: {cut: figures_of(run.metrics["conditions"][cut]) for cut in CUTS} for name, run in runs.items()
    }
    differences = {
        claim: {cut: runs[name].difference_from(runs[control], condition=cut) for cut in CUTS}
        for claim, name, control in ON_CUTS
    }
    bench.keep("cuts", {"figures": figures, "differences": differences})


def measure_open_set(bench: Bench) -> None:
    folder = bench.folder / "open-set"
    held_out = [f"data.held_out={HELD_OUT}", "open_set=threshold"]
    bench.call("train", "system=encoder-probe", *held_out, f"output_dir={folder}")
    run = Run.load(folder)
    without = cavg_open_set(run.targets.values, None, run.labels)
    bench.keep(
        "open-set", {"No out-of-set class": without, "`open_set=threshold`": run.metrics["cavg_open_set"]}
    )


def cuts_text(record: dict) -> str:
    figures = [
        [
            ROWS[name].title,
            cut,
            found["trials"],
            with_interval(found, "accuracy"),
            with_interval(found, "cprimary"),
        ]
        for name, by_cut in record["figures"].items()
        for cut, found in by_cut.items()
    ]
    differences = [
        [claim, ROWS[control].title, cut, change(found, "accuracy"), change(found, "cprimary")]
        for claim, _, control in ON_CUTS
        for cut, found in record["differences"][claim].items()
    ]
    return "\n\n".join(
        [
            "Cuts are from the middle of the clips that are long enough. The shorter ones are the hardest.",
            table(["System", "Cut", "Trials", "Accuracy", "`cprimary`"], figures),
            table(["`fusion`, for", "Minus", "Cut", "Accuracy", "`cprimary`"], differences),
        ]
    )


def open_set_text(record: dict) -> str:
    rows = [[name, formatted(cost)] for name, cost in record.items()]
    method = "Estonian, Italian, Dutch and Turkish are taken out of train and dev, and left in test."
    return f"{method}\n\n{table(['`encoder-probe`', '`cavg_open_set`'], rows)}"


FURTHER = {
    "cuts": ("Short cuts", measure_cuts, cuts_text),
    "open-set": ("Open set", measure_open_set, open_set_text),
}


def write_tables(bench: Bench) -> None:
    publish("results.md", "lid14", bench.summary([*FROM_AUDIO, *PRETRAINED]))
    sections = {"Every system": bench.details()}
    for name, (title, _, text) in FURTHER.items():
        sections[title] = text(bench.records[name]) if name in bench.records else "Not yet measured."
    write_results("lid14", "results.py", sections)


def main() -> None:
    options = parser_for(ROWS, __doc__, "runs/results").parse_args()
    bench = Bench("lid14", ROWS, [f"data.manifest={options.manifest}"], options.runs)
    for name in bench.wanted(options.only, [*ROWS, *FURTHER]):
        if name in FURTHER:
            FURTHER[name][1](bench)
        else:
            bench.measure(name)
        write_tables(bench)
    write_tables(bench)


if __name__ == "__main__":
    main()
