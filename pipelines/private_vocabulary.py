"""A vocabulary that is safe to publish, from JSON Lines of {"author": ..., "text": ...}.

python pipelines/private_vocabulary.py --input 'posts*.jsonl' --output words.jsonl --epsilon 1 --delta 1e-5
"""

from __future__ import annotations

import argparse
import json
import re
from collections.abc import Iterator
from typing import Any

import apache_beam as beam

import beam_partition as bp


def author_and_words(line: str) -> Iterator[tuple[Any, str]]:
    post = json.loads(line)
    for word in set(re.findall(r"\w+", post["text"].casefold())):
        yield post.get("author"), word


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--input", required=True)
    parser.add_argument("--output", required=True)
    parser.add_argument("--epsilon", required=True, type=float)
    parser.add_argument("--delta", required=True, type=float)
    args, beam_flags = parser.parse_known_args(argv)

    with beam.Pipeline(argv=beam_flags) as pipeline:
        (
            pipeline
            | beam.io.ReadFromText(args.input)
            | "Skip blank lines" >> beam.Filter(str.strip)
            | beam.FlatMap(author_and_words)
            | bp.SelectPartitions(args.epsilon, args.delta)
            | beam.Map(json.dumps, ensure_ascii=False)
            | bp.WriteTextFile(args.output)
        )


if __name__ == "__main__":
    main()
