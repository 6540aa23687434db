"""Writes that really fail, in a process whose files may not grow past a limit."""

import json
import os
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from bayes_mberglg._util.atomic import WriteError, write_file
from bayes_mberglg.cli.console import check_output

SCRIPT = """
import json, resource, signal, sys
from pathlib import Path
import bayes_mberglg as mb
from bayes_mberglg._util.atomic import write_file
from bayes_mberglg.cli import main

folder, formula = Path(sys.argv[1]), "incidence ~ period + (1 | herd)"
herds = mb.datasets.load("cbpp")
fit = mb.Model(formula, herds, trials="size").fit()
data, old = folder.with_name("herds.csv"), folder / "old"
herds.to_csv(data)
command = ["fit", str(data), formula, "--trials", "size", "--save", str(old)]
write = {"save": fit.save, "report": fit.report, "command": lambda path: main(command)}
outcomes, usual = {}, resource.getrlimit(resource.RLIMIT_FSIZE)

def attempt(name, action):
    before = old.read_bytes()
    try:
        result = action(old)
    except (mb.DataError, KeyboardInterrupt) as error:
        result = repr(error)
    outcomes[name] = [result, old.read_bytes() == before, [path.name for path in folder.iterdir()]]

for name in sys.argv[2:]:
    write[name](old)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, usual[1]))
    attempt(name, write[name])
    resource.setrlimit(resource.RLIMIT_FSIZE, usual)

# The kernel signals a write past the limit, so this interrupts one that is under way.
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, usual[1]))
def interrupt(*_):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    raise KeyboardInterrupt

signal.signal(signal.SIGXFSZ, interrupt)
attempt("interrupted", fit.save)
resource.setrlimit(resource.RLIMIT_FSIZE, usual)

fit.save(old)
assert mb.load(old).params.equals(fit.params)
print(json.dumps(outcomes))
"""


def outcomes(tmp_path, *writers):
    (folder := tmp_path / "out").mkdir()
    command = [sys.executable, "-c", SCRIPT, folder, *writers]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout.splitlines()[-1])
    assert all(left == [True, ["old"]] for _, *left in found.values()), found
    return {name: result for name, (result, *_) in found.items()}


def test_a_failed_save_leaves_the_fit_and_the_old_file(tmp_path):
    found = outcomes(tmp_path, "save", "command")
    assert "File too large. The existing file is unchanged" in found["save"]
    assert (found["command"], found["interrupted"]) == (1, "KeyboardInterrupt()")


@pytest.mark.slow
def test_a_failed_report_leaves_the_old_file(tmp_path):
    assert "File too large" in outcomes(tmp_path, "report")["report"]


def test_a_link_is_followed_and_permissions_are_kept(tmp_path):
    target, link = tmp_path / "private", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    write_file(link, "λ")
    assert link.is_symlink()
    assert (target.read_bytes(), stat.S_IMODE(target.stat().st_mode)) == ("λ".encode(), 0o600)


@pytest.mark.skipif(not hasattr(os, "seteuid"), reason="the superuser's rights cannot be given up")
def test_a_refused_write_is_not_taken_for_a_full_disk():
    """Windows refuses in this way to replace a file that Word has open."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o555)
        user = os.geteuid()
        os.seteuid(user or 65534)
        try:
            with pytest.raises(WriteError, match="such as Word, has the file open") as caught:
                write_file(Path(folder, "table.docx"), "")
            with pytest.raises(ValueError, match="Permission denied"):
                check_output(Path(folder, "table.docx"))
        finally:
            os.seteuid(user)
    assert "make room" not in str(caught.value)
