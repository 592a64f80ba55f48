"""Models from a matrix, and their driven dynamics."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
import xarray
from scipy import sparse

import jaxfa
from jaxfa import Chain, SettingError, exact
from tests.jumps.models.networks import random_chain
from tests.statistics import SIGMAS, assert_agrees

RATES = random_chain(0, 7)
GENERATOR = RATES - np.diag(RATES.sum(axis=1))


def top_of(rates, increments, integrand, s):
    """G and the right eigenvector, from the dense matrix."""
    values, vectors = np.linalg.eig(rates * np.exp(-s * increments) - np.diag(rates.sum(axis=1) + s * integrand))
    return values.real.max(), np.abs(vectors[:, values.real.argmax()])


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.coo_array, sparse.csc_matrix, np.float32])
@pytest.mark.parametrize("rates", [RATES, GENERATOR])
def test_every_form_of_the_matrix_gives_the_same_model(form, rates):
    increments, integrand = np.random.default_rng(1).normal(size=(7, 7)), np.arange(7) / 3
    chain = Chain(form(rates), form(increments), integrand)
    np.testing.assert_allclose(chain.matrix.toarray(), RATES, 1e-6)
    assert exact.solve(chain, 0.4).scgf == pytest.approx(top_of(RATES, increments, integrand, 0.4)[0], rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((GENERATOR.T,), "rates: is transposed"),
        ((-GENERATOR,), "negative rate .* change its sign"),
        (([[0, -1], [1, 0]],), "negative rate -1 from 0 to 1"),
        (([[0.5, 0.5], [0.2, 0.8]],), "probabilities"),
        (([[0, 1, 0], [1, 0, 1], [0, 0, 0]],), "state 2 and state 0"),
        (([[0, np.nan], [1, 0]],), "not finite"),
        (([[0, 1, 1], [1, 0, 1]],), "square"),
        (([[0, 1], [1]],), "square"),
        (([[0]],), "only one"),
        ((RATES, np.ones((2, 2))), "increments: must have the shape"),
        ((RATES, None, [1, 2]), "integrand: must hold a number for each"),
    ],
)
def test_a_bad_matrix_is_refused_by_name(arguments, message):
    with pytest.raises(SettingError, match=message):
        Chain(*arguments)


def test_a_series_is_matched_to_a_table_by_its_labels():
    rows = [("open", "closed", 2), ("open", "inactive", 1), ("closed", "open", 3)]
    rows += [("closed", "inactive", 5), ("inactive", "open", 4), ("inactive", "closed", 7)]
    rates = pd.DataFrame(rows, columns=["a", "b", "k"]).pivot(index="a", columns="b", values="k").fillna(0)
    chain = Chain(rates, 0, pd.Series({"open": 1.0, "closed": 0.0, "inactive": 0.0}))
    assert exact.solve(chain, 0.5).scgf == pytest.approx(-0.255244, abs=1e-6)


def through_csv(table):
    return pd.read_csv(io.StringIO(table.to_csv()), index_col=0)


@pytest.mark.parametrize("form", [lambda table: table, through_csv, pd.DataFrame.convert_dtypes, xarray.DataArray])
@pytest.mark.parametrize("names", [list("gfedcba"), range(7), range(70, 0, -10)], ids=["text", "from 0", "numbers"])
def test_the_order_of_a_table_s_labels_changes_nothing(names, form):
    rng = np.random.default_rng(1)
    increments, integrand = rng.normal(size=(7, 7)), dict(zip(names, rng.normal(size=7), strict=True))
    tables = (pd.DataFrame(x, names, names).iloc[rng.permutation(7), rng.permutation(7)] for x in (RATES, increments))
    expected = top_of(RATES, increments, np.array([*integrand.values()]), 0.4)[0]
    assert exact.solve(Chain(*map(form, tables), integrand), 0.4).scgf == pytest.approx(expected)


@pytest.mark.parametrize(
    ("columns", "integrand", "message"),
    [
        ("ac", None, "rates: lacks the state 'b' and has the unknown label 'c'"),
        ("aa", None, "rates: has the label 'a' more than once"),
        ("ab", {"a": 1}, "integrand: lacks the state 'b'"),
    ],
)
def test_labels_that_do_not_match_are_named(columns, integrand, message):
    with pytest.raises(SettingError, match=message):
        Chain(pd.DataFrame([[0, 1], [2, 0]], list("ab"), list(columns)), None, integrand)


ENDS = [0, 0, 1, 1], [1, 1, 0, 0]
LEADS = sparse.coo_array(([3.0, 1, 1, 2], ENDS)), sparse.coo_array(([1.0, 0, -1, 0], ENDS))


def test_a_jump_that_is_listed_twice_has_two_channels():
    solution = exact.solve(chain := Chain(*LEADS), 0.5)
    tilted = [[-4, 3 * np.exp(-0.5) + 1], [np.exp(0.5) + 2, -3]]
    assert solution.scgf == pytest.approx(np.linalg.eigvals(tilted).max())
    assert chain.matrix.toarray().tolist() == [[0, 4], [3, 0]]
    assert exact.solve(jaxfa.driven(chain, solution).model, 0).mean == pytest.approx(solution.mean)
    with pytest.raises(jaxfa.ModelError, match="give the increments yourself"):
        exact.solve(jaxfa.entropy_production(chain), 0.5)
    with pytest.raises(SettingError, match="from 0 to 1 2 times, and the rates list it once"):
        Chain(LEADS[0].toarray(), LEADS[1])


@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_list_of_jumps_with_small_integers_gives_its_tilted_generator(seed):
    rng = np.random.default_rng(seed)
    rows = rng.permutation(np.arange(40) % 4)
    ends = rows, (rows + rng.integers(1, 4, 40)) % 4
    rates, increments = rng.integers(60, 128, 40, np.int8), rng.integers(-2, 3, 40, np.int8)
    tilted = sparse.coo_array((rates * np.exp(-0.3 * increments.astype(float)), ends)).toarray()
    expected = np.linalg.eigvals(tilted - np.diag(np.bincount(rows, rates))).real.max()
    chain = Chain(*(sparse.coo_array((values, ends)) for values in (rates, increments)))
    assert exact.solve(chain, 0.3).scgf == pytest.approx(expected)
    assert Chain(sparse.coo_array((rates, ends))).matrix.sum() == rates.sum(dtype=int)


def test_an_exact_solution_drives_a_model_whose_mean_is_the_biased_one():
    chain = Chain(RATES, integrand=np.arange(7))
    model, mismatch = jaxfa.driven(chain, solution := exact.solve(chain, -0.7))
    assert mismatch == 0 and exact.solve(model, 0).mean == pytest.approx(solution.mean, rel=1e-9)
    with pytest.raises(SettingError, match="another model"):
        jaxfa.driven(Chain(2 * RATES, integrand=np.arange(7)), solution)


@pytest.mark.long
def test_a_run_gives_the_doob_transform(tmp_path):
    chain, s = Chain(rates := random_chain(1, 50)), -0.6
    jaxfa.save(tmp_path / "chain.nc", jaxfa.estimate(chain, s, key=jax.random.key(0)))
    result, solution = jaxfa.load(tmp_path / "chain.nc"), exact.solve(chain, s)
    assert_agrees(result, solution.scgf, solution.mean)
    (model, mismatch), right = jaxfa.driven(chain, result), top_of(rates, 1, 0, s)[1]
    np.testing.assert_allclose(model.matrix.toarray(), rates * np.exp(-s) * right / right[:, None], 1e-4)
    assert mismatch < 1e-4 and result.scgf_error < 1e-5 * abs(result.scgf)
    with pytest.raises(SettingError, match="different models"):
        jaxfa.merge(result, jaxfa.estimate(Chain(1.1 * rates), s, key=jax.random.key(1), time=100))


@pytest.mark.long
def test_the_mismatch_is_the_error_of_the_escape_rates():
    chain, s = Chain(RATES, integrand=np.arange(7)), -0.7
    result = jaxfa.estimate(chain, s, key=jax.random.key(0), control="zero", time=300)
    (steered, mismatch), best = jaxfa.driven(chain, result), jaxfa.driven(chain, exact.solve(chain, s)).model
    ours, optimal = (np.asarray(each.matrix.sum(axis=1))[result.population[:, 0]] for each in (steered, best))
    allowed = SIGMAS * result.scgf_error / ours.mean()
    assert mismatch == pytest.approx(np.sqrt(np.mean((ours - optimal) ** 2)) / ours.mean(), abs=allowed)
    assert allowed < mismatch / 10
