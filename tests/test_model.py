import json
import shutil

import numpy as np
import pytest
from jsonschema import Draft202012Validator

import streamer
from streamer.daemon.offline import bulk_load, open_pipeline
from streamer.settings import Settings
from tests.support.data import DELETE, events_of, manifest_of, numpy_predictions, schema

STAR_WARS, EMPIRE, JEDI = "260", "1196", "1210"


@pytest.fixture(scope="module")
def snapshot(tmp_path_factory, real_split):
    with open_pipeline(
        Settings(engine="cpu", state_dir=tmp_path_factory.mktemp("state"))
    ) as pipeline:
        bulk_load(pipeline, [real_split[0]])
        first_item = str(real_split[0].item[0])
        pipeline.accept(events_of((None, first_item, DELETE, 0)))  # Leaves a gap in the rows.
        for _ in range(40):
            pipeline.replay()
        return pipeline.snapshot()


@pytest.fixture(scope="module")
def model(snapshot):
    return streamer.load(snapshot)


def test_the_manifest_follows_its_schema(snapshot):
    described = schema("snapshot-manifest")
    Draft202012Validator(described).validate(manifest_of(snapshot))
    assert manifest_of(snapshot).keys() == described["properties"].keys()


def test_predictions_are_the_documented_formula(snapshot, model, real_split):
    test = real_split[1]
    predictions = model.predict(test.user.to_numpy(), test.item)
    np.testing.assert_allclose(predictions, numpy_predictions(snapshot, test), atol=1e-5)


def test_ids_may_be_given_in_any_spelling(snapshot, model):
    same, unknown = np.split(
        model.predict([15, 15.0, "15", np.int32(15), "015", "nobody"], 260), [4]
    )
    assert len(set(same)) == len(set(unknown)) == 1
    assert same[0] != unknown[0]
    assert model.predict("nobody", "nothing") == pytest.approx([manifest_of(snapshot)["mean"]])
    assert len(model.predict([], [])) == 0


def test_recommendations_are_the_best_unrated_items(model, real_split):
    train = real_split[0]
    items = set(map(str, train.item.to_pylist())) - {str(train.item[0])}
    rated = set(map(str, train.item.to_numpy()[train.user.to_numpy() == 15]))
    assert {item for item, _ in model.recommend(15, 10**6)} == items - rated
    best = np.sort(model.predict(15, items - rated))[::-1][:10]
    np.testing.assert_allclose([score for _, score in model.recommend(15)], best, atol=1e-5)


def test_an_unknown_user_gets_the_best_rated_items(model):
    assert "318" in dict(model.recommend("nobody", 10))  # The Shawshank Redemption.


def test_similar_films_are_the_sequels(model):
    assert {item for item, _ in model.similar(STAR_WARS, 2)} == {EMPIRE, JEDI}
    assert model.similar("nothing") == []


@pytest.mark.parametrize(
    ("users", "items", "message"), [([1, 2], [1, 2, 3], "do not pair up"), ([None], 1, "not an id")]
)
def test_bad_arguments_are_explained(model, users, items, message):
    with pytest.raises(streamer.InputError, match=message):
        model.predict(users, items)


def test_a_state_directory_loads_its_latest_snapshot(snapshot, model, tmp_path):
    assert streamer.load(snapshot.parents[1]).recommend(15) == model.recommend(15)
    with pytest.raises(streamer.InputError, match="holds no snapshot"):
        streamer.load(tmp_path)


def test_a_damaged_or_newer_snapshot_is_refused(snapshot, tmp_path):
    copy = shutil.copytree(snapshot, tmp_path / "copy")
    with (copy / "model.safetensors").open("r+b") as file:
        file.seek(5000)
        file.write(b"oops")
    with pytest.raises(streamer.StateError, match=r"model\.safetensors is damaged"):
        streamer.load(copy)
    (copy / "manifest.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(streamer.StateError, match="format version 2"):
        streamer.load(copy)
