"""`sample_negatives` and `top_unseen`, against plain Python."""

import random
from collections import Counter
from collections.abc import Callable
from typing import Any

import pytest
from support import table

import nonesuch

ITEMS = range(12)
# User 0 has seen everything, and user 1 all but one item. The other pairs are random, and some repeat.
SEEN = [(0, i) for i in ITEMS] + [(1, i) for i in ITEMS[1:]]
SEEN += zip(random.Random(1).choices(range(2, 12), k=30), random.Random(2).choices(ITEMS, k=30), strict=True)
USERS = sorted({u for u, _ in SEEN})
UNSEEN = {u: [i for i in ITEMS if (u, i) not in SEEN] for u in USERS}

FUNCTIONS: list[Callable[..., nonesuch.Result]] = [nonesuch.sample_negatives, nonesuch.top_unseen]
KINDS: dict[str, dict[str, Any]] = {
    "uniform": {},
    "per positive": {"per": "positive"},
    "weighted": {"weight": "popularity"},
    "weighted per positive": {"per": "positive", "weight": "popularity"},
}


def sample(seen: list[tuple[Any, Any]], **options: Any) -> list[tuple[Any, ...]]:
    return sorted(nonesuch.sample_negatives(table("u, i", *seen), user="u", item="i", **options).fetchall())


def top(seen: list[tuple[Any, Any]], **options: Any) -> list[tuple[Any, ...]]:
    return sorted(nonesuch.top_unseen(table("u, i", *seen), user="u", item="i", **options).fetchall())


@pytest.mark.parametrize("kind", KINDS)
def test_a_sample_is_exact(kind: str) -> None:
    drawn = sample(SEEN, k=2, **KINDS[kind])
    assert len(set(drawn)) == len(drawn)
    assert all(i in UNSEEN[u] for u, i in drawn)
    positives, sizes = Counter(u for u, _ in SEEN), Counter(u for u, _ in drawn)
    for u in USERS:
        assert sizes[u] == min(2 * positives[u] if "per" in KINDS[kind] else 2, len(UNSEEN[u]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_seed_repeats_a_sample_in_any_order_and_on_any_threads(kind: str) -> None:
    drawn = sample(SEEN, k=1, seed=1, threads=1, **KINDS[kind])
    assert sample(SEEN[::-1], k=1, seed=1, threads=3, **KINDS[kind]) == drawn
    assert sample(SEEN, k=1, seed=-2, threads=1, **KINDS[kind]) != drawn


@pytest.mark.parametrize("kind", KINDS)
def test_a_sample_does_not_enumerate_the_pairs(kind: str, monkeypatch: pytest.MonkeyPatch) -> None:
    verdicts = []
    run = nonesuch.Database.sql

    def explain_and_run(db: nonesuch.Database, statement: str, *parameters: Any) -> nonesuch.Result:
        if "NOT EXISTS" in statement:
            verdicts.append(db.explain(statement).splitlines()[0])
        return run(db, statement, *parameters)

    monkeypatch.setattr(nonesuch.Database, "sql", explain_and_run)
    sample(SEEN, k=1, **KINDS[kind])
    sample(SEEN, k=1, users=table("u", (2,)), items=table("i", (1,)), **KINDS[kind])
    top(SEEN, k=1, items=table("i", (1,)), rank="r")
    assert [verdict.startswith(("Verdict: linear", "Verdict: n log n")) for verdict in verdicts] == [True] * 3, verdicts


@pytest.mark.parametrize("weighted", [False, True])
def test_first_and_second_draws_have_the_right_distribution(weighted: bool) -> None:
    users = 3000
    weights = {1: 1, 2: 2, 3: 3, 4: 6} if weighted else dict.fromkeys([1, 2, 3, 4], 1)
    total = sum(weights.values())
    # Every user has seen item 0, which has most of the weight.
    seen = nonesuch.sql(f"SELECT value AS u, 0 AS i FROM range({users})")
    options: dict[str, Any] = {"items": table("i, w", (0, 100), *weights.items()), "weight": "w" if weighted else None}

    def draws(k: int) -> Counter[tuple[int, ...]]:
        items: dict[int, list[int]] = {}
        for u, i in nonesuch.sample_negatives(seen, user="u", item="i", k=k, seed=k, **options).fetchall():
            items.setdefault(u, []).append(i)
        return Counter(tuple(sorted(drawn)) for drawn in items.values())

    def in_order(first: int, second: int) -> float:
        return weights[first] / total * weights[second] / (total - weights[first])

    singles: dict[tuple[int, ...], float] = {(i,): weight / total for i, weight in weights.items()}
    pairs: dict[tuple[int, ...], float] = {
        (a, b): in_order(a, b) + in_order(b, a) for a in weights for b in weights if a < b
    }
    for observed, chances in [(draws(1), singles), (draws(2), pairs)]:
        assert set(observed) == set(chances)
        chi_squared = sum((observed[key] - users * chance) ** 2 / (users * chance) for key, chance in chances.items())
        # With at most five degrees of freedom, a right sampler passes this for all but one seed in a million.
        assert chi_squared < 36


def test_users_and_items_can_be_given() -> None:
    given = {"users": table("u", ("a",), ("new",), ("new",), (None,)), "items": table("i", (1,), (9,), (9,), (None,))}
    seen = [("a", 1), ("a", None), ("b", 2), (None, 9)]
    assert sample(seen, k=5, **given) == top(seen, k=5, **given) == [("a", 9), ("new", 1), ("new", 9)]
    assert sample(seen, k=5, per="positive", **given) == [("a", 9)]
    assert sample(seen, k=0, **given) == []


def test_an_item_without_weight_is_never_drawn() -> None:
    items = table("i, w", (1, 0.0), (2, None), (3, 0.5))
    assert sample([(1, 9)], k=3, items=items, weight="w") == [(1, 3)]
    assert sample([(1, 9), (2, 2)], k=3, items=items, weight="popularity") == [(1, 2)]


@pytest.mark.parametrize("weight", [-1, float("nan"), float("inf"), "heavy"])
def test_bad_weights_are_refused(weight: object) -> None:
    with pytest.raises(nonesuch.InvalidError, match="the weights in 'w'"):
        sample([(1, 1)], k=1, items=table("i, w", (2, weight)), weight="w")


def test_top_unseen_by_popularity() -> None:
    popularity = Counter(i for _, i in SEEN)
    best = {u: sorted(UNSEEN[u], key=lambda i: (-popularity[i], i))[:3] for u in USERS}
    assert top(SEEN, k=3, rank="r") == sorted((u, i, best[u].index(i) + 1) for u in USERS for i in best[u])
    assert top(SEEN, k=3) == sorted((u, i) for u in USERS for i in best[u])


def test_top_unseen_by_a_column() -> None:
    items = table("i, popularity", (1, None), (2, -1.0), (3, 5.0), (4, 9.0), (2, 7.0))
    assert top([(1, 4)], k=3, items=items, rank="r") == [(1, 1, 3), (1, 2, 1), (1, 3, 2)]


@pytest.mark.parametrize(("user", "item"), [("User", "user"), ('a "b"; --', "select"), ("score", "id"), ("i", "u.id")])
def test_any_names_will_do(user: str, item: str) -> None:
    columns = ", ".join('"' + name.replace('"', '""') + '"' for name in [user, item])
    seen = table(columns, (1, "x"), (2, "y"))
    for function in FUNCTIONS:
        result = function(seen, user=user, item=item, k=1)
        assert (result.columns, sorted(result.fetchall())) == ([user, item], [(1, "y"), (2, "x")])


def test_frames_with_categories_and_an_index(pd: Any) -> None:
    seen = pd.DataFrame({"u": [1, 2], "i": pd.Categorical(["x", "y"])}).set_index("u")
    for function in FUNCTIONS:
        frame = function(seen, user="u", item="i", k=1).to_pandas()
        assert sorted(frame.itertuples(index=False)) == [(1, "y"), (2, "x")]
        assert function(pd.DataFrame({"u": [], "i": []}), user="u", item="i", k=1).fetchall() == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"user": "who"}, r"interactions has no column 'who'; its columns are \['u', 'i'\]"),
        ({"user": "i"}, "must be two columns"),
        ({"k": -1}, "must not be negative"),
        ({"per": "item"}, "per must be"),
        ({"weight": "price"}, "'price' is neither"),
    ],
)
def test_bad_arguments_are_named(options: dict[str, Any], message: str) -> None:
    arguments: dict[str, Any] = {"user": "u", "item": "i", "k": 1, **options}
    with pytest.raises(nonesuch.InvalidError, match=message):
        nonesuch.sample_negatives(table("u, i", (1, 1)), **arguments)
