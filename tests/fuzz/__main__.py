"""Fuzzes one parser with atheris, and stops at the first fault.

A fault is an exception other than the parser's refusal, a numerical warning, a hang, or time or
memory out of proportion to the input. libFuzzer saves the input that caused it.
"""

import argparse
import random
import resource
import sys
import time
import tracemalloc
import warnings
import zlib
from pathlib import Path

import atheris

_MEMORY_CAP = 4 << 30
_STRETCHED_BYTES = 1 << 17
# Each short cell or line becomes a Python object, which is many times the size of its text.
_MOST_BYTES_PER_BYTE = 200


def stretch(content: bytes, size: int) -> bytes:
    """The content with a few of its bytes repeated to fill `size`. It decides which bytes."""
    chance = random.Random(content)
    start = chance.randrange(len(content))
    piece = content[start : start + chance.choice([1, 1, 2, 3, 8, 40])]
    return content[:start] + piece * (size // len(piece)) + content[start:]


def check_growth(parse, choice: int, content: bytes) -> None:
    """Short inputs cannot show a cost that grows too fast, so try longer ones of the same kind."""

    def seconds(size):
        start = time.process_time()
        parse(choice, stretch(content, size))
        return time.process_time() - start

    short, long = seconds(_STRETCHED_BYTES // 8), seconds(_STRETCHED_BYTES)
    assert long < max(1, 24 * short), f"8 times the input took {long:.2f} s after {short:.2f} s"
    tracemalloc.start()
    try:
        seconds(_STRETCHED_BYTES // 4)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < _MOST_BYTES_PER_BYTE * _STRETCHED_BYTES // 4, f"it took {peak:,} bytes"


def main() -> None:
    # Imported here, so that atheris sees the branches of the parsers.
    parsers = ["app", "python_multipart", "starlette"]
    with atheris.instrument_imports(include=parsers, enable_loader_override=False):
        from tests.fuzz.targets import TARGETS

    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--seconds", type=int, default=600)
    parser.add_argument("--folder", type=Path, default=Path("build/fuzz"))
    parser.add_argument("--replay", type=Path, help="Run one saved input, and do not fuzz.")
    options = parser.parse_args()
    target, folder = TARGETS[options.target], options.folder / options.target

    def run(data: bytes) -> None:
        if len(data) > 1:
            target.parse(data[0], data[1:])
            if zlib.crc32(data) % 1000 == 0:
                check_growth(target.parse, data[0], data[1:])

    resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_CAP, _MEMORY_CAP))
    warnings.simplefilter("error", RuntimeWarning)
    if options.replay:
        run(options.replay.read_bytes())
        return
    (corpus := folder / "corpus").mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(target.seeds):
        for choice in (12, 13, 254):
            (corpus / f"seed-{number}-{choice}").write_bytes(bytes([choice]) + seed.encode())
    escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in target.words)
    (folder / "words").write_text("".join(f'"{word}"\n' for word in escaped))
    flags = {
        "max_total_time": options.seconds,
        "max_len": 1024,
        "timeout": 30,
        "rss_limit_mb": 1024,
        "dict": folder / "words",
        "artifact_prefix": f"{folder}/",
        "print_final_stats": 1,
    }
    atheris.Setup([sys.argv[0], str(corpus), *(f"-{k}={v}" for k, v in flags.items())], run)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
