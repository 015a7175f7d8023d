import dataclasses

import torch

from gpsample_torch import backends, selfcheck
from gpsample_torch.backends import cpp
from gpsample_torch.cli import main


def test_a_sound_installation_passes_and_names_itself(capsys):
    assert main(["check", "--device", "cpu"]) == 0
    report = capsys.readouterr().out
    assert all(part in report for part in (f"torch {torch.__version__}", "cpp on cpu", "torch on cpu", "Vecchia"))
    assert report.count("entries a second") == 4
    assert report.endswith("checks held.\n")


def test_a_back_end_that_is_slightly_wrong_fails_on_the_dense_answers(monkeypatch, capsys):
    scaled = {
        name: lambda *a, name=name: 1.01 * getattr(cpp.BACKEND, name)(*a) for name in ("matvec", "block", "gradient")
    }
    monkeypatch.setattr(backends, "_load", lambda _: dataclasses.replace(cpp.BACKEND, cholesky=None, **scaled))
    assert main(["check", "--device", "cpu", "--backend", "cpp"]) == 1
    report = capsys.readouterr().out
    assert all(f"FAILED {label}" in report for label in ("products in float32", "gradients", "Cholesky", "CIQ:"))


def test_an_absent_back_end_fails_only_if_it_was_asked_for(monkeypatch, capsys):
    monkeypatch.setattr(backends, "_load", lambda name: f"{name} is hidden by this test")
    monkeypatch.setattr(selfcheck, "checks", lambda *_: [("one check", lambda: "held")])
    assert main(["check", "--device", "cpu"]) == 0
    assert "The cpp back end is absent" in capsys.readouterr().out
    assert main(["check", "--device", "cpu", "--backend", "cpp"]) == 1
