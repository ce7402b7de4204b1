"""Fuzzes one target with Atheris: TARGET [libFuzzer's flags]."""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["streamer"]):
    from tests.fuzz.targets import TARGETS


def main():
    import logging

    logging.disable()
    target, seeds = TARGETS[sys.argv[1]]
    with tempfile.TemporaryDirectory(prefix="streamer-corpus-") as corpus:
        for number, seed in enumerate(seeds()):
            (Path(corpus) / str(number)).write_bytes(seed)
        # What fails is saved where test_fuzz.py finds it.
        failures = Path(__file__).with_name("found") / f"{sys.argv[1]}-"
        atheris.Setup([sys.argv[0], corpus, f"-artifact_prefix={failures}", *sys.argv[2:]], target)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
