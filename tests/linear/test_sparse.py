"""Sparse features give what dense ones give, in memory that follows their entries."""

import pickle

import numpy as np
import pytest
import torch
from scipy import sparse

import torchgt
from tests.support.loops import assert_close, noise
from tests.support.modes import whole_network
from torchgt import linear
from torchgt.topology import ring

X = noise(0, 4, 5, 7) * (noise(1, 4, 5, 7) > 0.5) / 2
X[1, 2] = 0  # a sample with no entries
Y = (noise(2, 4, 5) > 0).long()


def with_repeats(x):
    whole = sparse.coo_array(x.numpy())
    halves = np.tile(whole.data / 2, 2), tuple(np.tile(each, 2) for each in whole.coords)
    return sparse.coo_array(halves, whole.shape)


FORMS = {
    "csr": lambda: [sparse.csr_matrix(x.numpy()) for x in X],
    "csc": lambda: [sparse.csc_array(x.numpy()) for x in X],
    "repeated entries": lambda: [with_repeats(x) for x in X],
    "torch csr": lambda: [x.to_sparse_csr() for x in X],
    "torch batch": lambda: X.to_sparse(),
    "mixed": lambda: [X[0], *(x.to_sparse() for x in X[1:])],
}


def fit(features, method="gt-saga"):
    model = linear.Logistic(features, Y, l2=0.1, intercept=method != "adfs")
    return linear.fit(
        model, method, lr=None if method == "adfs" else 0.1, epochs=4, comm=whole_network(ring(4))
    )


@pytest.mark.parametrize("method", linear.METHODS)
def test_every_method_takes_the_same_steps(method):
    assert_close(fit(FORMS["csr"](), method).coefficients, fit(X, method).coefficients, 1e-13)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model_loss_gradient_and_scores(form):
    ours, dense = pickle.loads(pickle.dumps(fit(features := FORMS[form]()))), fit(X)
    gradients = [torch.autograd.grad(each.loss().sum(), each.coefficients) for each in (ours, dense)]
    assert_close([ours.loss(), gradients[0]], [dense.loss(), gradients[1]])
    assert_close([ours(features[1]), ours(X.to_sparse())], [dense(X[1]), dense(X)])
    assert_close(ours.float().loss(), dense.loss().float(), 1e-6)


def test_one_node_a_worker_gives_the_stacked_result():
    def worker(comm):
        model = linear.Logistic(sparse.csr_array(X[comm.node].numpy()), Y[comm.node], l2=0.1)
        return linear.fit(model, lr=0.1, epochs=4, comm=comm).coefficients

    assert_close(torch.stack(torchgt.simulate(worker, ring(4))), fit(X).coefficients)


@pytest.mark.parametrize("method", ["gt-saga", "gt-svrg", "extra", "dsba"])
def test_features_that_would_take_160_gb_if_dense_are_fitted(method):
    rows, width = 20_000, 1_000_000
    features = sparse.csr_array((np.ones(rows), np.arange(rows) * 50, np.arange(rows + 1)), (rows, width))
    model = linear.Logistic(*linear.split(features, np.arange(rows) % 2, 2), l2=0.1)
    comm, options = whole_network(ring(2)), {"inner_steps": 2} if method == "gt-svrg" else {}
    kind = linear.DSBA if method == "dsba" else lambda *given, **more: linear.Solver(*given, method, **more)
    kind(model, 0.1, comm=comm, **options).run(3)
    assert model.loss().shape == (2,) and model(features).shape == (2, rows, 1) and model.weight.any()


@pytest.mark.parametrize("labels", [(0, 1), (-1, 1), (1, 2)])
def test_a_libsvm_file_is_fitted_to_scikit_learns_optimum(tmp_path, labels):
    datasets, models = (pytest.importorskip(f"sklearn.{name}") for name in ("datasets", "linear_model"))
    features = sparse.random_array((120, 30), density=0.2, random_state=0)
    classes = np.take(labels, features @ np.linspace(-1, 1.5, 30) > 0.3)
    datasets.dump_svmlight_file(features.toarray(), classes, str(tmp_path / "train"), zero_based=False)

    x, y = datasets.load_svmlight_file(tmp_path / "train")
    model = linear.Logistic(*linear.split(x, y, 6), l2=0.01)

    assert sum(len(set(each)) for each in linear.split(x, y, 6)[1]) <= 7  # sorted by label
    linear.fit(model, lr=0.15, epochs=800, comm=whole_network(ring(6)))
    theirs = models.LogisticRegression(C=1 / (0.01 * 120), solver="newton-cholesky", tol=1e-14).fit(x, y)
    assert_close(model.coefficients[3].detach().numpy(), np.c_[theirs.coef_, theirs.intercept_], 1e-10)


@pytest.mark.parametrize("second", [[2, 2], [1, 2]])
def test_a_node_whose_ones_could_be_either_class_is_not_fitted_wrongly(second):
    def worker(comm):
        linear.fit(
            linear.Logistic(torch.eye(2), second if comm.node else [1, 1]), lr=0.1, epochs=1, comm=comm
        )

    with pytest.raises(ValueError, match=r"labels == .*on every node"):
        torchgt.simulate(worker, ring(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: linear.Logistic(sparse.csr_array([[np.nan]]), [1]), "finite"),
        (lambda: linear.Logistic(sparse.eye_array(3), [1, 0]), r"need targets of \(3,\)"),
        (
            lambda: linear.Logistic([sparse.eye_array(2), sparse.eye_array(2, 3)], [[0, 1]] * 2),
            "same number of",
        ),
        (lambda: linear.Logistic(sparse.eye_array(2), [0, 1])(sparse.eye_array(3)), "n_features=2"),
        (lambda: linear.split(sparse.eye_array(3), [0, 1], 2), "a label for each sample"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
