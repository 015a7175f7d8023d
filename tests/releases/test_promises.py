"""What was written against a release, or stored with one, works with this one."""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import pytest
import torch

from gpsample_torch.cli import main
from gpsample_torch.validation import implied_covariance

from .record import DATA_SETS, describe, flags, look_up, points, samplers

RELEASES = sorted(Path(__file__).parent.glob("format_*"))
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def assert_same_laws(loaded, release):
    laws = torch.load(release / "laws.pt")
    assert loaded.keys() == laws.keys()
    for name, (mean, covariance) in laws.items():
        prior = loaded[name].prepare(points())
        torch.testing.assert_close(prior.mean, mean)
        torch.testing.assert_close(implied_covariance(prior), covariance, atol=2e-3, rtol=0)


def test_state_dicts_load(release):
    blank = samplers(scale=1.7)
    for name, state in torch.load(release / "state_dicts.pt").items():
        blank[name].load_state_dict(state)
    assert_same_laws(blank, release)


def test_pickled_samplers_load(release):
    loaded = pickle.loads((release / "samplers.pickle").read_bytes())
    for name, sampler in samplers().items():
        for setting in ("tv", "rms", "method", "backend", "progress"):
            assert getattr(loaded[name], setting) == getattr(sampler, setting)
    assert_same_laws(loaded, release)
    assert_same_laws(pickle.loads(pickle.dumps(loaded)), release)


def test_a_pickled_certificate_loads(release):
    certificate, fields = pickle.loads((release / "certificate.pickle").read_bytes())
    assert fields.items() <= dataclasses.asdict(certificate).items()
    assert str(certificate).startswith("TV <= ")


@pytest.mark.parametrize("name", DATA_SETS)
def test_data_sets_open_with_their_records(release, name, tmp_path, capsys):
    shutil.copytree(release, tmp_path, dirs_exist_ok=True)
    assert main(["validate", str(tmp_path / name)]) == 0
    printed = capsys.readouterr().out
    assert "40 of 40 points" in printed
    assert "has changed" not in printed


def test_every_public_name_keeps_its_parameters(release):
    for name, then in json.loads((release / "interface.json").read_text())["names"].items():
        now = describe(look_up(name))
        positional = [p for p in then if p[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert all(p in now for p in then), name
        assert all(p in then or p[2] is not None for p in now), f"{name} has a new parameter with no default"


def test_every_flag_is_kept(release):
    for command, then in json.loads((release / "interface.json").read_text())["flags"].items():
        assert set(then) <= set(flags(command))


def test_the_manuals_examples_run(release):
    namespace = {}
    for example in json.loads((release / "interface.json").read_text())["examples"]:
        exec(example, namespace)
    assert namespace["certificate"].tv_bound <= 0.01
