"""The flags, files and columns of earlier releases remain.

released_names.yaml lists what releases 0.1 and 0.2 offered in `--help`, and wrote with the USUAL options. In the names
of files, blocks and columns, N stands for any number.
"""

import re
from pathlib import Path

import pytest
import starfile
import yaml

from relion_solvar.cli import main

RELEASED = yaml.safe_load(Path(__file__).with_name("released_names.yaml").read_text())


def general(name):
    return re.sub(r"\d+", "N", name)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags_remain(command, capsys):
    try:
        main([command, "--help"][command == "main" :])
    except SystemExit as stop:
        assert stop.code == 0
    assert set(RELEASED["flags"][command].split()) <= set(re.findall(r"--(\w+)", capsys.readouterr().out))


def test_files_and_columns_remain(finished):
    files = {general(str(path.relative_to(finished))) for path in finished.rglob("*")}
    assert set(RELEASED["files"].split()) <= files
    for name, blocks in RELEASED["columns"].items():
        found = {general(block): table for block, table in starfile.read(finished / name, always_dict=True).items()}
        for block, columns in blocks.items():
            assert set(columns.split()) <= set(map(general, found[block])), (name, block)
