"""Calls that leave something out, or pass the wrong thing: each works, warns or names the cause."""

import gc
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctbn_jax as ctbn

pytestmark = pytest.mark.filterwarnings(
    "error::ctbn_jax.CTBNWarning", "ignore:.*no subject has a closing row"
)

KEY = jax.random.key(0)
SWITCH = {"states": ["a", "b"], "initial": "a", "intensities": [[0, 1], [2, 0]]}
ROWS = {"id": [1, 1, 1], "time": [0, 1, 3], "X": ["a", "b", "a"]}


@pytest.fixture
def switch():
    return ctbn.from_dict({"variables": {"X": SWITCH}})


@pytest.fixture
def fitted():
    age = {"effects": [{"rates": "X=a->b", "log_hazard_ratio": 0.1}]}
    site = {"levels": ["north", "south"], "effects": [{"level": "south", "rates": "X=b->a"}]}
    return ctbn.from_dict({"variables": {"X": SWITCH}, "covariates": {"age": age, "site": site}})


def traced(function):
    """The warning comes before any kernel runs, so tracing is enough."""
    return lambda net: jax.eval_shape(function, net)


def gradient_of_paths(net):
    plain = net.with_covariates(age=0, site="north") if net.covariates else net
    paths = ctbn.simulate(plain, KEY, horizon=1, paths=2, max_events=9)
    return ctbn.likelihood_ratio_gradient(net, paths, jnp.ones(2))


ENTRIES = {
    "infer": lambda net: ctbn.infer(net, 1.0),
    "schedule": lambda net: ctbn.infer(ctbn.what_if(net, scale={"X": 2}, at=1), 2.0),
    "stationary": ctbn.stationary,
    "passage": lambda net: ctbn.passage(net, "X=b"),
    "passage later": lambda net: ctbn.passage(net, "X=b", after=1.0),
    "arrival": lambda net: ctbn.arrival(net, "X=b"),
    "statistics": lambda net: ctbn.expected_statistics(net, 1.0),
    "reward": lambda net: ctbn.expected_reward(net, {"X=a": 1}, discount=1.0),
    "posterior": lambda net: ctbn.posterior_paths(net, KEY, horizon=1.0, paths=2),
    "simulate": lambda net: ctbn.simulate(net, KEY, horizon=1, paths=2, max_events=9),
    "gradient": gradient_of_paths,
    "sweep": lambda net: ctbn.sweep(net, "X=a@1", {"X": [1.0]}),
    "amalgamate": ctbn.amalgamate,
    "process": ctbn.MarkovProcess.of,
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_covariates_without_values_warn_once_at_the_callers_line(fitted, entry):
    with pytest.warns(ctbn.CTBNWarning, match="assuming age=0, site=north") as caught:
        traced(lambda net: ENTRIES[entry](net))(fitted)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.slow
def test_covariates_with_values_do_not_warn(fitted):
    def chance(net):
        return ctbn.infer(net.with_covariates(age=10, site="south"), 1.0).prob(X="b")

    assert_allclose(chance(fitted), np.e / (np.e + 2) * -np.expm1(-np.e - 2))
    with pytest.warns(ctbn.CTBNWarning, match="assuming"):
        assert_allclose(ctbn.infer(fitted, 1.0).prob(X="b"), -np.expm1(-3) / 3)


def test_misclassification_without_a_start_warns():
    errors = np.array([[0.9, 0.1], [0.2, 0.8]])
    own = {"states": ["a", "b"], "intensities": [[0, 1], [0, 0]], "misclassification": errors}
    net = ctbn.from_dict({"variables": {"X": own | {"misclassification": errors.tolist()}}})
    rows = {"id": [1, 1], "time": [0, 1], "X": ["a", "b"]}
    with pytest.warns(ctbn.CTBNWarning, match="'X' has misclassification and no `initial`"):
        data = ctbn.Dataset(net, rows, observed="panel")
    still = 0.9 / 1.1 / np.e
    assert_allclose(ctbn.log_likelihood(net, data), np.log(0.1 * still + 0.8 * (1 - still)))
    for call in (ctbn.fit, ctbn.predict):  # a warning is an error here
        with pytest.raises(ctbn.CTBNWarning, match="no `initial`"):
            call(net.replace(misclassification={"X": errors}), rows, observed="panel")
    ctbn.Dataset(net, rows, observed="complete")
    stated = net.replace(initial={"X": [0.5, 0.5]})
    ctbn.Dataset(stated, rows, observed="panel")
    assert eqx.tree_equal(stated, net) and hash(stated.structure) == hash(net.structure)


@pytest.mark.slow
@pytest.mark.parametrize("observed", ["panel", "complete"])
def test_a_dataset_keeps_its_own_rows_through_jit(observed):
    net = ctbn.from_dict({"variables": {"X": SWITCH | {"intensities": [[0, 1], [0, 0]]}}})
    traces = []

    def dataset(subject, states):
        return ctbn.Dataset(net, ROWS | {"id": [subject] * 3, "X": [*states]}, observed=observed)

    @jax.jit
    def same(data):
        traces.append(None)
        return data

    ann, bob = same(dataset("ann", "aba")), same(dataset("bob", "baa"))
    batch = jax.tree.map(lambda *parts: jnp.stack(parts), ann, dataset("cy", "baa"))
    inside = jax.jit(lambda: dataset("di", "baa"))
    inside()
    gc.collect()
    assert len(traces) == 1
    for data, place in (
        (ann, r"row 2 \(subject ann"),
        (bob, r"row 1 \(subject bob"),
        (pickle.loads(pickle.dumps(bob)), "subject bob"),
        (jax.tree.map(lambda part: part[1], batch), "subject cy"),
        (inside(), "subject di"),
    ):
        with pytest.raises(ctbn.ImpossibleEvidenceError, match=place):
            ctbn.log_likelihood(net, data)


class Lazy(ctbn.AbstractBelief):
    weight: jax.Array

    def table(self, variables):
        return jnp.full((1, 2), self.weight / self.weight / 2)


class Own(ctbn.AbstractMethod):
    part: str = eqx.field(static=True)
    weight: jax.Array

    def answer(self, query, key):
        if self.part == "log_evidence":
            return ctbn.Answer(query, jnp.full((1, 2), 0.5), jnp.log(self.weight - 1))
        belief = Lazy(self.weight)
        return ctbn.Answer(query, belief if self.part == "belief" else belief.table(()))


@pytest.mark.parametrize("part", ["table", "belief", "log_evidence"])
def test_a_method_that_returns_nan_has_failed(switch, part):
    def ask(weight):
        return ctbn.infer(switch, 1.0, method=Own(part, jnp.asarray(weight)))

    with pytest.raises(ctbn.NumericalError, match="NaN"):
        ask(0.0)
    both = jax.jit(jax.vmap(ask))(jnp.array([0.0, 2.0]))
    assert both.status.tolist() == [ctbn.Status.NOT_FINITE, ctbn.Status.OK]
    assert_allclose(both.prob(X="a"), [np.nan, 0.5])


class Bare(ctbn.AbstractMethod):
    def answer(self, query, key):
        return jnp.ones((1, 2)) / 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda n: ctbn.fit(n, ROWS, observed="panel", optimiser="em"), "fit; .* 'optimizer'"),
        (lambda n: ctbn.predict(n, ROWS, observed="panel", ahed=1), "predict; .* 'ahead'"),
        (lambda n: ctbn.Dataset(n, ROWS, observed="panel", tim="t"), "Dataset; .* 'time'"),
        (lambda n: ctbn.Dataset(n, ROWS, observed="panel", covariates="x"), "not an argument"),
        (lambda n: ctbn.learn(ROWS, max_parent=1), "learn; .* 'max_parents'"),
        (lambda n: ctbn.learn(ctbn.read_table(ROWS), variables="Y"), "'Y' is not a variable"),
        (
            lambda n: ctbn.fit(n, ROWS, observed="panel", method=ctbn.CliqueTree()),
            "Tree cannot fit",
        ),
        (lambda n: ctbn.fit(n, ROWS, observed="panel", method="em", key=KEY), "'em' cannot fit"),
        (lambda n: ctbn.fit(n, ROWS, observed="panel", levels=["a"]), "`levels` must map"),
        (lambda n: n.replace(initial=ctbn.infer(n, 1.0)), "`initial` must map .* type Answer"),
        (lambda n: n.replace({"X": "a"}), "takes CIMs"),
        (lambda n: n.replace(misclassification=np.eye(2)), "`misclassification` must map"),
        (lambda n: n.with_covariates([60]), "must map covariates"),
        (lambda n: ctbn.Network(n.cims, "a"), "`initial` must map"),
        (lambda n: ctbn.Schedule([n, n], [1], ["a"]), "`forcing` must map"),
        (lambda n: ctbn.amalgamate([n.cims["X"]]), "one by one"),
        (lambda n: ctbn.Evidence([("X", "a", 1.0)]), "made from text"),
        (lambda n: ctbn.Evidence("X=a@1"), "made from text"),
        (lambda n: ctbn.Evidence.parse([("X", "a", 1.0)]), "made from text"),
        (lambda n: ctbn.infer(n, 1.0, method=Bare()), "must return an Answer"),
        (lambda n: ctbn.uncertainty(n, "X=a@1", 0.1, draws=2, key=0), "needs one key"),
    ],
)
def test_the_wrong_kind_of_argument_is_named(switch, call, message):
    with pytest.raises(ctbn.CTBNError, match=message):
        call(switch)


def test_learn_takes_some_of_the_variables():
    rows = {"who": ROWS["id"], "time": ROWS["time"], "X": ROWS["X"], "note": ["p", "", "q"]}
    table = ctbn.read_table(rows, id="who")
    for found in (ctbn.learn(rows, variables=["X"], id="who"), ctbn.learn(table, variables="X")):
        assert found.parents == {"X": ()}
        assert_allclose(found.network.cims["X"].rates, [[0, 1], [0.5, 0]])


def test_a_raw_key_of_another_kind_draws_as_its_typed_key_does(switch):
    raw, typed = jax.random.PRNGKey(0, impl="rbg"), jax.random.key(0, impl="rbg")
    result = ctbn.fit(switch, ROWS, observed="complete")
    assert eqx.tree_equal(result.sample(raw, 2), result.sample(typed, 2))
    first, second = (ctbn.simulate(switch, key, horizon=1.0, paths=2000) for key in (raw, typed))
    assert eqx.tree_equal(first, second)
    assert_allclose(first.at(1.0, "X").mean(), -np.expm1(-3) / 3, atol=0.04)


def test_a_sampled_fit_does_not_take_the_tables_covariates_for_unset(fitted):
    class Stop(ctbn.AbstractMethod):
        def answer(self, query, key):
            raise NotImplementedError

        def statistics(self, query, key, labels):
            raise InterruptedError(query.network.covariates)

    rows = ROWS | {"age": [1, 1, 1], "site": ["south"] * 3}
    with pytest.raises(InterruptedError, match=r"^\{\}$"):
        ctbn.fit(fitted, rows, observed="panel", method=Stop(), key=KEY)
