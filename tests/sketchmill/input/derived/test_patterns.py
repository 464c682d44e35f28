"""The kernel for message patterns gives the stated patterns, and agrees with the plain rules."""

import re

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sketchmill.input.derived.pattern_tokens import ROLES
from sketchmill.input.derived.patterns import patterns_of
from tests.sketchmill.input.derived.pattern_rules import pattern_of

MASKED = {
    "handled order 1041 in 12 ms": "handled order <*> in <*>",
    "wrote 5120 bytes (5.0 KB) in <1 s": "wrote <*> in <*>",
    "max 5 min=3": "max <*> min=<*>",
    "moved -1.5e3 to worker-7.": "moved <*> to <*>.",
    "commit deadbeef of 0x1F by 123e4567-e89b-12d3-a456-426614174000": "commit <*> of <*> by <*>",
    "peer 10.0.0.1:443 is fe80::abcd:ef or ::1": "peer <*> is <*> or <*>",
    "link ff:ff:ff:ff:ff:ff is down": "link <*> is down",
    "mail for ada@example.org via mx.example.com": "mail for <*> via <*>",
    "no route to db.internal or localhost:5432": "no route to <*> or <*>",
    "cannot open /var/data/day=mon/a: denied": "cannot open <*>: denied",
    r"copied C:\Users\ada to ../backup and notes.txt": "copied <*> to <*> and <*>",
    "fetch (https://example.com/a?b=c,d&e[]=f) failed.": "fetch (<*>) failed.",
    "due on Fri, 6 Mar 2026 10:20:00 GMT or May 7": "due on <*> or <*>",
    "can't find 'Ada Lovelace' in `people`": "can't find <*> in <*>",
    'name="a b c d \\" e" role = admin t=[a, b] n= x': "name=<*> role = <*> t=<*> n=<*> x",
    'level=warn err="no space" disk=sdb': 'level=warn err="no space" disk=<*>',
    '{"event": "login", "who": "ada", "n": 3}': '{"event": "login", "who": <*>, "n": <*>}',
    '10.0.0.1 "POST /orders HTTP/1.1" 201': '<*> "POST <*>" <*>',
    "dropped [1, 2, 3] and 'a', 'b'": "dropped [<*>] and <*>",
    "user ada logged in": "user <*> logged in",
    "\x1b[31mfailed\x1b[0m\t 3  times\x00": "failed <*> times",
    "\n\nno pool 7\r\n\tat a.B.take(B.java:41)": "no pool <*>",
    "用户1041登录失败\uff0c耗时35毫秒": "用户<*>登录失败\uff0c耗时<*>毫秒",
    "имя=Иван: файл /данные/отчёт не найден": "имя=<*>: файл <*> не найден",
    " \n ": "",
}
KEPT = [
    "java.lang.IllegalStateException: the pool is empty",
    "com.example.s3.S3Exception in init2() and os.path.join(a)",
    "invalid utf8 over ssh2 and IPv6",
    "I/O error on read/write, e.g. a facade",
    "May the user not sign in? The user created a user profile",
    "expected a == b",
    'the server said "there is no such queue"',
    '"shutting down"',
    "Starting...done",
    "データベースに接続できません 😀",
]
PIECES = [
    *" \t\n=:,;./\\\"'`()[]{}<>?&@-~#|!+é用«😀\uff0c\x1b\x00\x7f",
    *"     =:",
    *["user", "error", "May", "Fri", "5", "12", "ms", "a", "ff", "C", "ffffffff", "x.com", "Foo"],
    *["a.b.local", "S3Error", "utf8", "localhost", "://", "()", "\x1b[31m", "GET", "created"],
    *[" = ", "<1", "ada", "..", "a.b.group"],
]
MESSAGES = st.lists(st.sampled_from(PIECES), max_size=16).map("".join)


def patterns(messages):
    found = patterns_of(pa.array(messages, pa.large_string()))
    found.validate(full=True)
    assert found.type == pa.large_string()
    return found.to_pylist()


@pytest.mark.parametrize(("message", "expected"), [*MASKED.items(), *zip(KEPT, KEPT, strict=True)])
def test_a_message_has_its_pattern(message, expected):
    assert patterns([message]) == [expected] == [pattern_of(message)]


@given(st.lists(MESSAGES | st.text(max_size=30), min_size=10, max_size=20))
def test_the_kernel_agrees_with_the_plain_rules(messages):
    assert patterns(messages) == list(map(pattern_of, messages))


@given(MESSAGES, st.randoms(use_true_random=False))
def test_messages_that_differ_only_in_digits_get_their_own_patterns(message, random):
    others = [re.sub("[0-9]", lambda _: random.choice("0123456789"), message) for _ in range(4)]
    messages = [*others[:2], message, *others[2:]]
    assert patterns(messages) == list(map(pattern_of, messages))


def test_a_name_with_digits_is_kept_after_a_number_of_the_same_shape():
    words = [*(word for word in ROLES if re.search("[0-9]", word)), "X509Error", "run42()"]
    messages = [
        f"used {variant} 7 times"
        for word in words
        for variant in (re.sub("[0-9]", "7", word), word, word.upper(), re.sub("[0-9]", "0", word))
    ]
    assert patterns(messages) == list(map(pattern_of, messages))
    assert patterns(["sha255", "sha256", "f1()", "f2()"]) == ["<*>", "sha256", "f1()", "f2()"]


def test_every_listed_word_has_its_role_in_the_kernel():
    frames = ("{}", "5 {}", "user {}", "{}=a", "{} ada")
    messages = [frame.format(word.title()) for word in ROLES for frame in frames]
    assert patterns(messages) == list(map(pattern_of, messages))


@pytest.mark.parametrize(
    "piece", ["a", "word ", "é", "用", "😀", "1 ", "a=,", "x 1 ", "a=(", "'a "]
)
def test_a_long_message_has_a_short_pattern(piece):
    size = len(piece.encode())
    messages = [piece * (length // size) for length in (*range(294, 306), 4096, 4101, 100_000)]
    found = patterns(messages)
    assert found == list(map(pattern_of, messages))
    assert max(len(each.encode()) for each in found) <= 300
    assert found[-1].endswith("…")


def test_nulls_and_slices_are_kept():
    messages = pa.array(["a 1", None, "b 2", "", None, "c"], pa.large_string())
    assert patterns_of(messages[1:5]).to_pylist() == [None, "b <*>", "", None]
    assert patterns([]) == []
    assert patterns([None]) == [None]
