"""LIBMF, Surprise and River, each at its best."""

import contextlib
import ctypes
import io
import time
import warnings
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tests.benchmarks.datasets import THREADS, rmse


class Fit(NamedTuple):
    rmse: float
    seconds: float
    """From the array of ratings to the model."""
    lambda_: float
    epochs: int


class Libmf:
    """It is given row numbers, so its times leave out the product's work on ids and on disk."""

    def __init__(self, split):
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            from libmf import mf
        self._mf, self._truth, self._fits = mf, split.test.rating, {}
        rows = [
            pa.concat_arrays([getattr(split.train, side), getattr(split.test, side)])
            .dictionary_encode()
            .indices.to_numpy()
            for side in ("user", "item")
        ]
        ratings = np.concatenate([split.train.rating, split.test.rating])
        table = np.column_stack([*rows, ratings]).astype(np.float32)
        # `fit` wants C order and `predict` Fortran order. Each misreads the other in silence.
        self._train = np.ascontiguousarray(table[: len(split.train)])
        self._test = np.asfortranarray(table[len(split.train) :, :2])

    def fit(self, lambda_, epochs, again=False):
        """Its wrapper cannot carry on from an earlier fit, so each one starts from nothing."""
        if again or (lambda_, epochs) not in self._fits:
            penalties = {"lambda_p1": 0, "lambda_q1": 0, "lambda_p2": lambda_, "lambda_q2": lambda_}
            model = self._mf.MF(
                k=128, nr_threads=THREADS, nr_bins=20, nr_iters=epochs, quiet=True, **penalties
            )
            started = time.perf_counter()
            model.fit(self._train)
            seconds = time.perf_counter() - started
            error = rmse(model.predict(self._test), self._truth)
            self._mf.mf.mf_destroy_model(ctypes.byref(ctypes.pointer(model.model)))
            self._fits[lambda_, epochs] = Fit(error, seconds, lambda_, epochs)
        return self._fits[lambda_, epochs]

    def best(self, lambdas, epochs, start):
        """Walks downhill over the grid of both, from these indices until no neighbour is better."""
        while True:
            steps = [
                (start[0] + a, start[1] + b) for a, b in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))
            ]
            near = [(a, b) for a, b in steps if 0 <= a < len(lambdas) and 0 <= b < len(epochs)]
            best = min(near, key=lambda at: self.fit(lambdas[at[0]], epochs[at[1]]).rmse)
            if best == start:
                return self.fit(lambdas[best[0]], epochs[best[1]])
            start = best


def surprise_svd(split):
    import pandas as pd
    from surprise import SVD, Dataset, Reader

    train, test = split.train, split.test
    frame = pd.DataFrame({"u": train.user, "i": train.item, "r": train.rating})
    reader = Reader(rating_scale=(float(train.rating.min()), float(train.rating.max())))
    model = SVD(n_factors=128, random_state=0)
    model.fit(Dataset.load_from_df(frame, reader).build_full_trainset())
    pairs = zip(test.user.to_pylist(), test.item.to_pylist(), strict=True)
    return rmse(np.array([model.predict(*pair).est for pair in pairs]), test.rating)


def _biased_mf(factors, step):
    from river import optim, reco

    steps = {"bias_optimizer": optim.SGD(step), "latent_optimizer": optim.SGD(step)}
    return reco.BiasedMF(n_factors=factors, seed=0, **steps)


def _rows(events):
    return zip(
        events.user.to_pylist(), events.item.to_pylist(), events.rating.tolist(), strict=True
    )


@np.errstate(all="ignore")  # Its largest step diverges on some scales.
def river_progressive(events):
    """Its lowest progressive RMSE over a few settings, and what they were."""
    results = []
    for factors, step in ((10, 0.01), (10, 0.025), (10, 0.05), (10, 0.1), (128, 0.025)):
        model, predictions = _biased_mf(factors, step), []
        for user, item, rating in _rows(events):
            predictions.append(model.predict_one(user, item))
            model.learn_one(user, item, rating)
        results.append((rmse(np.array(predictions), events.rating), f"k={factors}, step {step}"))
    return min(result for result in results if np.isfinite(result[0]))


def river_events_per_second(events):
    model, rows = _biased_mf(128, 0.025), list(_rows(events))
    started = time.perf_counter()
    for row in rows:
        model.learn_one(*row)
    return len(rows) / (time.perf_counter() - started)
