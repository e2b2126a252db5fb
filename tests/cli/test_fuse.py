"""``lid fuse --divisors``."""

import numpy as np

from lid.cli.main import main
from lid.corpora.tables import write_table
from lid.evaluation.score_files import Scores


def test_each_system_is_divided_by_its_own_function_of_the_duration(tmp_path, monkeypatch, refused):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    ids = [f"s{number}" for number in range(90)]
    languages = ["de", "en", "nl"]
    labels = np.arange(90) % 3
    seconds = random.uniform(2, 30, 90)
    first, second = np.eye(3)[labels] + random.normal(size=(2, 90, 3))
    for name, values in {"a": first, "b": second, "divided": second / np.sqrt(seconds)[:, None]}.items():
        Scores(ids, languages, values).write(tmp_path / name)
    key = zip(ids, (languages[label] for label in labels), seconds.tolist())
    write_table(tmp_path / "key", ["segmentid", "language_code", "duration"], key)

    def command(other, output):
        return ["fuse", "--dev", "a", other, "--test", "a", other, "--key", "key", "--output", output]

    by_flag = [*command("b", "by-flag"), "--divisors", "none", "sqrt"]
    assert "--divisors needs --durations" in refused(*by_flag)
    assert main([*by_flag, "--durations", "key"]) == 0
    assert main(command("divided", "by-hand")) == 0
    np.testing.assert_allclose(Scores.read("by-flag").values, Scores.read("by-hand").values, atol=1e-3)
