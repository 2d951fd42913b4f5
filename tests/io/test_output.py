import csv

import numpy as np
import pytest

from pplx import PplxError, read_events
from pplx._io.output import replacing, write_csv


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "fit.json"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as file:
        file.write("half")
        raise KeyboardInterrupt
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_a_complete_write_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "fit", tmp_path / "link"
    path.write_text("old")
    path.chmod(0o600)
    link.symlink_to(path)
    with replacing(link, "wb") as file:
        file.write(b"new")
    assert (path.read_text(), link.is_symlink(), path.stat().st_mode & 0o777) == (
        "new",
        True,
        0o600,
    )


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(PplxError, match="Cannot write"):
        write_csv(tmp_path / "absent" / "out.csv", {"a": [1]})


def test_labels_stay_text_and_numbers_stay_numbers(tmp_path):
    labels = ["=1+1", "+a", "-a", " @a", "a;=1", 'b,"c"\n']
    write_csv(tmp_path / "out.csv", {"=name": labels, "value": [-0.1] * 6})
    with (tmp_path / "out.csv").open(newline="") as file:
        names, values = zip(*csv.reader(file), strict=True)
    assert names == ("'=name", "'=1+1", "'+a", "'-a", "' @a", "a;=1", 'b,"c"\n')
    assert set(values[1:]) == {"-0.1"}
    assert '"a;=1"' in (tmp_path / "out.csv").read_text()


def test_written_times_read_back_exactly(tmp_path, capsys):
    times = np.sort(np.random.default_rng(0).uniform(0, 9, 50))
    write_csv(tmp_path / "out.csv", {"time": times})
    assert read_events(tmp_path / "out.csv").times.tolist() == times.tolist()
    write_csv("-", {"date": np.array(["2024-01-31"], "datetime64[D]")})
    assert capsys.readouterr().out == "date\n2024-01-31\n"
