import os
from pathlib import Path

import pytest

from rangefeed.files.output_files import OutputFiles


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def write(path, *versions):
    with OutputFiles() as files:
        for content in versions:
            files.write(path, content)


def test_each_other_content_is_kept_once(tmp_path):
    write(tmp_path / "a.ts", b"1", b"2", b"1", b"2", b"3", b"3")
    assert contents(tmp_path) == {"a.ts": b"3", "a.ts.old-1": b"1", "a.ts.old-2": b"2"}


def test_the_notice_is_one_line_and_only_for_a_change(tmp_path, capsys):
    for content, lines in (b"1", 0), (b"1", 0), (b"2", 1):
        with OutputFiles() as files:
            for number in range(50):
                files.write(tmp_path / f"{number}.npz", content)
        notice = capsys.readouterr().err
        assert notice.count("\n") == lines
    assert "0.npz.old-1; so did 49 more" in notice


@pytest.mark.parametrize("before", [{}, {"a": b""}, {"a": b"old"}])
def test_a_failure_changes_nothing(tmp_path, before):
    for name, content in before.items():
        (tmp_path / name).write_bytes(content)
    with pytest.raises(OSError, match="full"), OutputFiles().open(tmp_path / "a") as file:
        file.write(b"half")
        raise OSError("full")
    assert contents(tmp_path) == before


def test_a_link_stays_a_link_and_a_private_file_private(tmp_path):
    (tmp_path / "a").write_bytes(b"1")
    (tmp_path / "a").chmod(0o600)
    (tmp_path / "link").symlink_to("a")
    write(tmp_path / "link", b"2")
    assert contents(tmp_path) == {"a": b"2", "link": b"2", "a.old-1": b"1"}
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


def test_pipes_and_standard_output_are_written_to(tmp_path, capsys):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    write(tmp_path / "pipe", b"1")
    write(Path("-"), b"2")
    assert (os.read(reader, 9), capsys.readouterr().out) == (b"1", "2")
    os.close(reader)
    assert [path.is_fifo() for path in tmp_path.iterdir()] == [True]
