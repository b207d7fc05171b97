"""The small configuration of each experiment, and what it must find."""

import dataclasses
import sys

import numpy as np
import pytest

import jaxnt
from experiments import digits, graphical_lasso, harness, lyapunov, paper, parity, quantum, rotation
from experiments.generators import families
from jaxnt import Status

EXPERIMENTS = {
    "paper": paper,
    "rotation": rotation,
    "digits": digits,
    "lyapunov": lyapunov,
    "quantum": quantum,
    "parity": parity,
    "graphical_lasso": graphical_lasso,
}


def small(name):
    return harness.load(EXPERIMENTS[name].Config, harness.CONFIGS / "small" / f"{name}.toml")


@pytest.fixture
def run(tmp_path, capsys):
    def run(name):
        findings = EXPERIMENTS[name].run(small(name), tmp_path)
        printed = capsys.readouterr()
        assert "| --- |" in printed.out and "100%" in printed.err
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return findings

    return run


@pytest.mark.thorough
def test_the_paper_takes_as_many_iterations_as_its_bound(run):
    findings, config = run("paper"), small("paper")
    *enough, too_small = findings.sweeps["ζ"]
    assert min(enough) > findings.least_zeta.max() and too_small < findings.least_zeta.min()
    assert not findings.sweeps["ζ"].pop(too_small).finished.any()
    for runs in findings.sweeps.values():
        for found in runs.values():
            assert found.finished.all() and (found.iterations == found.bound).all()
            assert (found.newton_steps < found.newton_bound).all()
            assert np.nanmax(found.delta) <= paper.NEIGHBOURHOOD

    full, adaptive, default = findings.methods.values()
    assert all((found.status == Status.OPTIMAL).all() for found in (full, adaptive, default))
    assert (findings.sweeps["n"][config.n].iterations == full.iterations).all()
    assert (full.iterations > 10 * np.maximum(adaptive.iterations, default.iterations)).all()


@pytest.mark.thorough
def test_a_run_read_from_scaled_data_is_the_run_itself(run):
    findings, config = run("paper"), small("paper")
    zeta = config.sweeps.zeta[0]
    data = families.dense(np.random.default_rng(config.seed), config.batch, config.n)
    method = jaxnt.FullNT(zeta=zeta, scale=False)
    direct = jaxnt.solve(*data, method=method, tol=config.epsilon, history=True)
    read = findings.sweeps["ζ"][zeta]
    assert (read.iterations == direct.iterations).all()
    np.testing.assert_allclose(read.delta, direct.history.delta, atol=1e-6)


@pytest.mark.thorough
def test_rotations_are_certified_and_the_network_learns_to_ignore_outliers(run):
    findings = run("rotation")
    assert (findings.status == Status.OPTIMAL).all()
    assert (findings.tightness > 1 - rotation.TIGHT).all()
    assert abs(findings.suboptimality).max() <= 1e-8
    assert findings.losses[-5:].mean() < findings.losses[:5].mean() / 2
    median = {name: np.median(errors) for name, errors in findings.errors.items()}
    assert median["trained network"] < min(median["unweighted"], median["untrained network"]) / 2


@pytest.mark.thorough
def test_training_through_maxcut_improves_held_out_splits(run):
    findings = run("digits")
    for name, training in findings.trainings.items():
        assert training.losses[-5:].mean() < training.losses[:5].mean()
        assert findings.accuracy[name].mean() > findings.accuracy["untrained"].mean()


def test_held_out_digits_are_not_trained_on(rng):
    seen, unseen = (
        {image.tobytes() for image in np.concatenate(part)}
        for part in digits.split(rng, small("digits"))
    )
    assert seen and unseen and not seen & unseen


def test_the_stability_map_agrees_with_eigenvalues(run):
    findings = run("lyapunov")
    stable = findings.radius < 1
    assert ((findings.status == Status.OPTIMAL) == stable).all()
    assert stable.any() and (findings.status == Status.PRIMAL_INFEASIBLE).any()
    assert findings.trace_error.max() <= 1e-7


@pytest.mark.thorough
def test_every_unstable_system_is_proved_infeasible(run):
    findings = run("lyapunov")
    assert (findings.status[findings.radius >= 1] == Status.PRIMAL_INFEASIBLE).all()


def test_monodromy_of_a_harmonic_oscillator():
    # At frequency 1/4, the period of the forcing is a quarter turn.
    M = lyapunov.monodromy(0, np.array([1 / 16]), np.zeros(1))
    np.testing.assert_allclose(M[0], [[0, 4], [-1 / 4, 0]], atol=1e-8)


def test_measurements_attain_the_helstrom_bound(run):
    findings = run("quantum")
    assert (findings.status == Status.OPTIMAL).all()
    assert abs(findings.success - findings.helstrom).max() <= 1e-8
    assert findings.violation.max() <= 1e-8


@pytest.mark.thorough
def test_a_layer_with_pinned_inputs_learns_parity(run):
    findings = run("parity")
    assert not findings.unsolved.any()
    assert findings.right[-1] == 2 ** small("parity").bits and findings.losses[-1] < 0.1


@pytest.mark.thorough
def test_the_learned_penalty_beats_a_grid_and_the_solutions_are_scikit_learns(run):
    findings = run("graphical_lasso")
    assert (findings.status == Status.OPTIMAL).all() and findings.same_graph.all()
    assert findings.difference.max() <= 1e-5 and findings.residual.max() <= 1e-9
    assert findings.losses[-1] <= findings.grid_losses.min()
    none, start, _, learned = findings.test_losses.values()
    assert learned < min(none, start)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_wrong_key_is_an_error_that_names_it(name, tmp_path, monkeypatch, capsys):
    experiment, full = EXPERIMENTS[name], harness.CONFIGS / f"{name}.toml"
    harness.load(experiment.Config, full)
    wrong = tmp_path / "wrong.toml"
    wrong.write_text(full.read_text("utf-8").replace("seed =", "sead ="), "utf-8")
    monkeypatch.setattr(sys, "argv", [name, str(wrong), "--out", str(tmp_path)])
    with pytest.raises(SystemExit, match="2"):
        harness.main(name, experiment.Config, experiment.run)
    assert "unknown key 'sead'" in capsys.readouterr().err


@pytest.mark.parametrize(
    "name, change, key",
    [
        ("paper", {"zeta": 1.0}, "sweeps.zeta"),
        ("paper", {"epsilon": 1.0}, "sweeps.epsilon"),
        ("digits", {"held_out_share": 0.0}, "held_out_share"),
        ("quantum", {"noise": [2.0]}, "noise"),
        ("graphical_lasso", {"samples": 3}, "samples"),
    ],
)
def test_a_value_out_of_range_is_an_error_that_names_its_key(name, change, key, tmp_path):
    with pytest.raises(harness.ConfigError, match=key):
        EXPERIMENTS[name].run(dataclasses.replace(small(name), **change), tmp_path)
