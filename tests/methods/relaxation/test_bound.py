"""The parts of the relaxation, each against enumeration or a sample."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import dro
from dro.compiling.decisions import read_decisions
from dro.compiling.model import read_model
from dro.compiling.scaled import scale
from dro.compiling.scaling import ScaleEstimator
from dro.losses import read_loss
from dro.methods.relaxation import bound, cuts
from dro.methods.relaxation.pieces import heights
from dro.methods.relaxation.polynomial import sign_polynomial
from dro.methods.relaxation.sign_form import read_sign_form
from dro.methods.relaxation.tangents import add_tangents
from dro.solving.affine import Affine
from dro.solving.cones import ZERO, pack
from dro.solving.loose import solve_loosely
from dro.solving.program import Program
from dro.solving.solve import Settings, solve

DATA = np.random.default_rng(0).lognormal(0, 0.7, (300, 6))
GROUPS = np.vstack([np.eye(6), np.kron(np.eye(2), np.ones(3)), np.ones(6)])
LOSSES = {
    "hinges": lambda z, y: cp.sum(y) + np.arange(1, 10) @ cp.pos(GROUPS @ (z - y)),
    "three-way": lambda z, y: cp.sum(cp.maximum(y - z, 2 * (z - y), 5 * (z - y) - 1)[:4]),
    "nested": lambda z, y: cp.sum(y) + 3 * cp.pos(cp.sum(cp.abs(z - y)) - 3),
    "omnichannel": lambda z, y: dro.inventory.omnichannel_cost(y[:3], z[:3], z[3:], 1, 9, 6, 1, 3),
}


def read(name):
    z = dro.RandomVariable(dro.MeanCovariance.from_samples(DATA) & dro.Box(lower=0))
    term = dro.sup_expectation(LOSSES[name](z, cp.Variable(6)))
    estimator = ScaleEstimator(read_decisions(read_model(cp.Minimize(term), [])))
    scaled = scale(estimator, estimator.first_guess)
    term = scaled.terms[0]
    return scaled, term, read_sign_form(term.payoff.loss, term.set), next(term.set.known_members())


def some_point(scaled, seed):
    return np.append(1, 0.3 * np.random.default_rng(seed).standard_normal(scaled.decisions.width - 1))


def best_monomials(sign_form, point, atoms):
    polynomial = sign_form.polynomial
    monomials = polynomial.expanded(np.array(list(product((1.0, -1.0), repeat=polynomial.sign_count))))
    values = atoms.homogeneous @ (monomials @ sign_form.table(point)).T
    return monomials[values.argmax(axis=1)], values.max(axis=1)


@pytest.mark.parametrize("name", LOSSES)
def test_the_best_signs_give_the_loss(name):
    scaled, term, sign_form, data = read(name)
    point = some_point(scaled, 1)
    assert best_monomials(sign_form, point, data)[1] == pytest.approx(term.payoff.values(data, point))


@pytest.mark.parametrize("name", LOSSES)
def test_every_cut_holds_for_real_data_and_breaks_where_it_was_found(name):
    scaled, _, sign_form, data = read(name)
    point = some_point(scaled, 2)
    rows = np.hstack([data.homogeneous, best_monomials(sign_form, point, data)[0][:, 1:]])
    real = rows.T @ rows / len(rows)
    rng, places = np.random.default_rng(3), cuts.sign_places(sign_form)
    fake = rng.uniform(-1, 1, real.shape)
    for pairs in sign_form.polynomial.entries.values():
        fake[tuple(places[pairs].T)] = rng.uniform(-1, 1)
    fake = np.triu(fake, 1) + np.triu(fake, 1).T + np.eye(len(real))
    fake[: sign_form.side, : sign_form.side] = np.eye(sign_form.side)
    fixed = cuts.identities(sign_form)
    found = cuts.violated(sign_form, fake, fixed, 10_000, 1e-3)
    assert set(found.keys % 4) == {cuts.PAIR, cuts.FACE, cuts.TRIANGLE}
    assert found.slacks(fake).max() < 0
    assert found.slacks(real).min() > -1e-9
    assert fixed.slacks(real) == pytest.approx(0, abs=1e-9)
    assert not len(cuts.violated(sign_form, fake, found, 10_000, 1e-3))


def test_a_store_shortage_implies_a_total_one_only_if_online_demand_is_not_negative():
    _, term, sign_form, _ = read("omnichannel")
    free = term.set.with_facts(fact for fact in term.set.facts if fact not in term.set.supports)
    unbounded = read_sign_form(term.payoff.loss, free)
    assert len(cuts.identities(sign_form)) - len(cuts.identities(unbounded)) == 2 * 3


@pytest.mark.parametrize("error", [RuntimeError, np.linalg.LinAlgError])
def test_an_implication_that_cannot_be_checked_is_left_out(error, monkeypatch):
    def fail(*arguments, **options):
        raise error

    sign_form = read("omnichannel")[2]
    count = len(cuts.identities(sign_form))
    monkeypatch.setattr(cuts, "nnls", fail)
    assert len(cuts.identities(sign_form)) == count - 2 * 3


@pytest.mark.parametrize("steps", [2, 20, 2000])
def test_a_rough_solution_is_repaired_into_a_safe_bound(steps):
    scaled, term, given, _ = read("hinges")
    start = np.eye(1, scaled.decisions.width)[0]
    sign_form, basis = bound.balanced(given, start)
    chosen = cuts.violated(
        sign_form, bound.separate_moments(sign_form, start), cuts.identities(sign_form), 100, 1e-3
    )

    def relaxation(at=None):
        program = scaled.program()
        block = bound.add_relaxation(program, term.epigraph, sign_form, basis, chosen)
        if at is not None:
            program.constrain(ZERO, Affine(np.eye(len(at))[1:7]) - at[1:7])
        return program, block

    program, block = relaxation()
    rough = solve_loosely(program, Settings(solver="SCS"), steps)
    majorant = bound.majorant(sign_form, block, rough)
    for point in (rough.point[: len(start)], some_point(scaled, 4)):
        exact = solve(relaxation(point)[0], Settings()).value(term.epigraph)[0]
        assert majorant.value(sign_form.table(point)) >= exact - 1e-6
    if steps == 2000:
        optimum = solve(program, Settings()).value(term.epigraph)[0]
        assert majorant.value(sign_form.table(rough.point)) == pytest.approx(optimum, abs=1e-4)


def test_tangents_meet_the_expected_loss_at_their_point_and_stay_below_it():
    scaled, term, sign_form, data = read("hinges")
    centre = some_point(scaled, 5)
    for point in (centre, some_point(scaled, 6), np.append(1, 20 * some_point(scaled, 7)[1:])):
        program = Program()
        columns = program.variable(len(point) - 1)
        program.constrain(ZERO, columns - point[1:])
        program.objective = program.variable()
        add_tangents(program, program.objective, sign_form, data, centre)
        value, exact = solve(program, Settings()).upper, term.payoff.expectation(data, point)
        assert value <= exact + 1e-6
        assert value == pytest.approx(exact, abs=1e-6 if point is centre else 0.02)


def test_heights_are_the_maxima_of_concave_quadratics_on_the_support():
    rng = np.random.default_rng(8)
    table, root = rng.standard_normal((5, 4)), rng.standard_normal((4, 4))
    form, faces = root @ root.T, np.column_stack([np.full(3, 0.2), np.eye(3)])
    form[0, 0] = -10
    found = heights(pack(form), table, faces)
    u = cp.Variable(3)
    for piece, height in zip(table, found, strict=True):
        gain = (piece[1:] - 2 * form[0, 1:]) @ u - cp.quad_form(u, form[1:, 1:])
        best = cp.Problem(cp.Maximize(gain), [u >= -0.2]).solve(solver="CLARABEL")
        assert height == pytest.approx(best + np.trace(form[1:, 1:]), abs=1e-6)


def test_a_loss_too_deep_for_the_relaxation_is_refused():
    z = dro.RandomVariable(dro.MeanCovariance(np.zeros(12), np.eye(12)))
    backlog = 0
    for period in range(12):
        backlog = cp.pos(backlog + z[period])
    with pytest.raises(dro.UnsupportedModelError, match="nested maxima"):
        sign_polynomial(read_loss(backlog, z, np.zeros(12)))
