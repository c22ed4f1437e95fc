"""The keys that --text makes of a column."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_partition.inputs.files.reading import read_all
from beam_partition.inputs.text import tokenizer
from beam_partition.kernels.pairs import concatenate
from tests.inputs.helpers import SECRET, read, refusal, request, saved


def tokens(texts, kind, ngrams=(1, 1)):
    found = [[] for _ in texts]
    for rows, keys in tokenizer.tokenize(
        texts if isinstance(texts, pa.Array) else pa.array(texts, "string"), kind, ngrams
    ):
        for row, key in zip(rows, keys.to_pylist(), strict=True):
            found[row].append(key)
    return found


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Hello, WORLD! (hello)", "hello world hello"),
        (
            "Don't don’t 'quoted' well-known snake_case _stress_",
            "don't don't quoted well known snake_case stress",
        ),
        ("3.14 1,000 end.Start 007", "3.14 1,000 end start 007"),
        ("Café CAFE\u0301 ｃａｆé", "café café café"),
        ("Straße STRASSE ﬁne ㎒", "strasse strasse fine mhz"),
        ("ΟΔΟΣ οδος Привет", "οδοσ οδοσ привет"),
        ("हिन्दी भाषा। தமிழ்", "हिन्दी भाषा தமிழ்"),
        ("مَرْحَبًا، \u200fשָׁלוֹם", "مَرْحَبًا שָׁלוֹם"),
        ("안녕 하세요", "안녕 하세요"),
        ("我爱Python3。", "我 爱 python3"),
        ("東京でコーヒーを ｶﾞｽ", "東 京 で コーヒー を ガス"),
        ("กินข้าว ๑๒", "กิ น ข้ า ว ๑๒"),
        ("soft\xadhyphen zero\u200bwidth no\xa0break", "softhyphen zero width no break"),
        ("👨\u200d🔬 ✅\ufe0f ... \u0301", ""),
        ("\u2139\ufe0f 1\ufe0f\u20e3 #\u20e3 Acme\u2122 \u3297\ufe0f \u24c2 \U0001f201 2", "acme 2"),
    ],
)
def test_words_in_any_script(text, words):
    assert tokens([text], "words") == [words.split()]


TEXTS = st.lists(
    st.none() | st.text("aB.'é\u0301東\0 \t\n\x1c\x85\xa0\u2028\u3000\u200b", max_size=12), max_size=6
)


@settings(max_examples=200)
@given(TEXTS, st.booleans())
def test_whitespace_splits_as_python_does_and_changes_nothing(texts, as_dictionary):
    column = pa.array(texts, pa.string())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tokenizer, "_SLICE_BYTES", 10)
        found = tokens(column.dictionary_encode() if as_dictionary else column, "whitespace")
    assert found == [(text or "").split() for text in texts]


@settings(max_examples=100)
@given(TEXTS)
def test_a_text_gives_the_same_keys_whatever_is_beside_it(texts):
    assert tokens(texts, "words", (1, 2)) == [tokens([text], "words", (1, 2))[0] for text in texts]


def test_ngrams_have_exactly_the_asked_lengths_and_stay_within_a_text():
    texts = ["a b, c", "d", "e f"]
    assert tokens(texts, "words", (2, 2)) == [["a b", "b c"], [], ["e f"]]
    assert tokens(texts, "words", (1, 3)) == [
        ["a", "b", "c", "a b", "b c", "a b c"],
        ["d"],
        ["e", "f", "e f"],
    ]
    assert tokens(texts, "words", (9, 9)) == [[], [], []]


def test_tokens_keep_their_user_and_their_repeats(tmp_path):
    path = saved(tmp_path, "in.csv", 'user,body\n1,"A a\nb"\n,lost\n2,\n3,c\n')
    assert read(path, text="body", drop_missing_users=True) == [
        ("1", "a"),
        ("1", "a"),
        ("1", "b"),
        ("3", "c"),
    ]


def test_a_text_may_be_long_but_a_token_may_not(tmp_path):
    path = saved(tmp_path, "in.csv", f"user,body\n1,{'word ' * 20_000}\n2,{SECRET * 20_000}\n")
    assert "line 3: a key is longer" in refusal(path, text="body")


@pytest.mark.slow
def test_whitespace_gives_the_published_imdb_counts(shared_data):
    imdb = shared_data / "imdb.parquet"
    pairs = concatenate(list(read_all(request(imdb, text="text", tokenizer="whitespace"))))
    users, keys = (column.index.astype(np.int64) for column in (pairs.users, pairs.keys))
    assert np.count_nonzero(np.bincount(keys)) == 189_252
    assert 1 + np.count_nonzero(np.diff(np.sort(users << 32 | keys))) == 7_610_233
