"""Members of tar, zip and Parquet files, against the libraries that wrote them."""

import gzip
import io
import os
import tarfile
import zipfile

import numpy as np
import pytest
import soundfile
from builders import bursts
from hypothesis import given
from hypothesis import strategies as st
from packing import write_parquet, write_tar

from lid.audio.decode import Source, opened
from lid.audio.folders import file_identity
from lid.audio.packs import archives, gzipped, members
from lid.audio.packs.tars import Tar
from lid.audio.waveform import read
from lid.support.errors import AudioError

LONG = "ü/" + "a" * 120 + "/" + "b" * 90
FILES = [("de/one.wav", b"1" * 700), (f"{LONG}.wav", os.urandom(5000)), ("last.flac", b"3" * 512)]


def whole(path):
    with opened(Source(str(path))) as content:
        return content.read(0, 1 << 20)


def write_zip(path, files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, data in files:
            archive.writestr(name, data)
    return path


WRITERS = {
    "pax.tar": lambda path, files: write_tar(path, files, format=tarfile.PAX_FORMAT),
    "gnu.TAR": lambda path, files: write_tar(path, files, format=tarfile.GNU_FORMAT),
    "ustar.tar": lambda path, files: write_tar(path, files, format=tarfile.USTAR_FORMAT),
    "a.tar.gz": lambda path, files: write_tar(path, files, "w:gz"),
    "deflated.zip": write_zip,
    "stored.zip": lambda path, files: write_zip(path, files, zipfile.ZIP_STORED),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_member_has_its_own_bytes(name, tmp_path):
    pack = WRITERS[name](tmp_path / name, FILES)
    assert archives.contents(str(pack)) == ([name for name, _ in FILES], {}, "")
    for member, data in reversed(FILES):
        assert whole(pack / member) == data
        assert members.size_of(str(pack / member)) == len(data) and members.exists(str(pack / member))
    assert not members.exists(str(pack / "other.wav"))
    with pytest.raises(AudioError, match=rf"{name}/other.wav: no such member"):
        whole(pack / "other.wav")
    assert list(tmp_path.iterdir()) == [pack]


def test_a_member_decodes_as_its_file_does_also_in_part(tmp_path):
    soundfile.write(tmp_path / "a.flac", bursts(3), 16_000)
    files = [("other.flac", b"x" * 999), ("a.flac", (tmp_path / "a.flac").read_bytes())]
    paths = [write(tmp_path / name, files) / "a.flac" for name, write in WRITERS.items()]
    for path in [*paths, write_parquet(tmp_path / "a.parquet", files, 1) / "1/a.flac"]:
        np.testing.assert_array_equal(
            *(read(Source(str(one), 1, 2), 16_000) for one in (path, tmp_path / "a.flac"))
        )


def test_a_pack_is_gone_through_once_until_it_changes(tmp_path, monkeypatch):
    pack, passes = write_tar(tmp_path / "a.tar", FILES), []
    monkeypatch.setattr(archives, "Tar", lambda read: passes.append(1) or Tar(read))
    identity = file_identity(str(pack / "last.flac"))
    for _ in range(2):
        archives._places.cache_clear()
        assert archives.contents(str(pack)).names and whole(pack / "last.flac") == b"3" * 512
    assert len(passes) == 1
    write_tar(pack, [("last.flac", b"new")])
    os.utime(pack, ns=(1, 1))
    assert whole(pack / "last.flac") == b"new" and file_identity(str(pack / "last.flac")) != identity


def test_names_cannot_lead_out_of_the_pack_and_hidden_files_are_none(tmp_path):
    names = ["../../a.wav", "/etc/b.wav", "./c.wav", "__MACOSX/._c.wav", "d\\e.wav"]
    pack = write_tar(tmp_path / "a.tar", [(name, b"x") for name in names])
    assert archives.contents(str(pack)).names == ["a.wav", "etc/b.wav", "c.wav", "d/e.wav"]


def test_a_folder_that_is_named_like_a_pack_is_a_folder(tmp_path):
    (tmp_path / "a.tar").mkdir()
    (tmp_path / "a.tar" / "b.wav").write_bytes(b"loose")
    assert whole(tmp_path / "a.tar" / "b.wav") == b"loose"


def test_a_hard_link_has_the_bytes_of_its_target(tmp_path):
    (tmp_path / "a.wav").write_bytes(b"once")
    os.link(tmp_path / "a.wav", tmp_path / "b.wav")
    with tarfile.open(tmp_path / "a.tar", "w") as tar:
        for name in ("a.wav", "b.wav"):
            tar.add(tmp_path / name, name)
    assert whole(tmp_path / "a.tar" / "b.wav") == b"once"


def test_damage_costs_only_its_own_members(tmp_path):
    files = [(f"{number}.wav", bytes([number + 1]) * 1000) for number in range(4)]
    data = bytearray(write_tar(tmp_path / "a.tar", files, format=tarfile.USTAR_FORMAT).read_bytes())
    data[1536 + 3] ^= 1  # in the second header
    (tmp_path / "b.tar").write_bytes(data[: 3 * 1536 + 600])
    found = archives.contents(str(tmp_path / "b.tar"))
    assert found.names == ["0.wav", "2.wav", "3.wav"] and "damaged" in found.damage
    assert whole(tmp_path / "b.tar" / "2.wav") == files[2][1]
    with pytest.raises(AudioError, match="cut short"):
        whole(tmp_path / "b.tar" / "3.wav")
    data = bytearray(write_zip(tmp_path / "a.zip", FILES[1:]).read_bytes())
    data[2000] ^= 1
    (tmp_path / "a.zip").write_bytes(data)
    assert whole(tmp_path / "a.zip" / "last.flac") == FILES[2][1]
    with pytest.raises(AudioError, match="checksum"):
        whole(tmp_path / "a.zip" / FILES[1][0])


@given(st.binary(max_size=30), st.integers(0, 3000))
def test_no_change_to_a_tar_makes_its_reading_fail(patch, place):
    file = io.BytesIO()
    with tarfile.open(fileobj=file, mode="w") as tar:
        tar.addfile(tarfile.TarInfo(LONG))
    data = file.getvalue()[:place] + patch + file.getvalue()[place + len(patch) :]
    assert len(list(Tar(lambda offset, count: data[offset : offset + count]).members())) <= 1


@given(st.lists(st.tuples(st.integers(0, 12_000), st.integers(0, 3000)), min_size=1, max_size=6))
def test_a_gzip_file_is_read_in_any_order(tmp_path_factory, reads):
    data = np.random.default_rng(0).integers(4, size=10_000, dtype=np.uint8).tobytes()
    path = tmp_path_factory.mktemp("gzip") / "a.gz"
    path.write_bytes(gzip.compress(data[:4500]) + gzip.compress(data[4500:]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gzipped, "SPAN_BYTES", 1000)
        patch.setattr(gzipped, "_READ_BYTES", 170)
        file = gzipped.Gzipped(str(path))
        for offset, count in reads:
            assert file.read(offset, count) == data[offset : offset + count]


def test_only_rows_of_one_group_share_a_block(tmp_path):
    parquet, tar = write_parquet(tmp_path / "a.parquet", FILES, 2), write_tar(tmp_path / "a.tar", FILES)
    paths = [
        tar / "de/one.wav",
        tar / "last.flac",
        parquet / "0",
        parquet / "2",
        tmp_path / "x.wav",
        parquet / "1/b.wav",
    ]
    assert members.blocks_of([*map(str, paths)]).tolist() == [0, 1, 2, 3, 4, 2]
