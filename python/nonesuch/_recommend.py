"""Negative samples and top unseen items. Both functions only write a query of this shape, and run it:

SELECT u.id, i.id FROM (users) u, (items) i
WHERE NOT EXISTS (SELECT 1 FROM interactions s WHERE s.user = u.id AND s.item = i.id)
QUALIFY row_number() OVER (PARTITION BY u.id ORDER BY ...) <= k
"""

import operator
from typing import Literal

from nonesuch._database import Database, quote
from nonesuch._errors import InvalidError
from nonesuch._result import Result
from nonesuch._tables import TableLike

_POPULARITY = "popularity"
_NUMBER_TYPES = ("TINYINT", "SMALLINT", "INTEGER", "BIGINT", "REAL", "DOUBLE", "DECIMAL", "NULL")


def sample_negatives(
    interactions: TableLike,
    *,
    user: str,
    item: str,
    k: int,
    per: Literal["user", "positive"] = "user",
    weight: str | None = None,
    users: TableLike | None = None,
    items: TableLike | None = None,
    seed: int | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
) -> Result:
    """Draw items that each user has not interacted with, without replacement.

    The result has the columns `user` and `item`, in no particular order of rows. A user who has too few unseen items
    gets them all.

    Args:
        interactions: The pairs that have been seen. They may repeat.
        user: The name of the users' column, in `interactions` and in `users`.
        item: The name of the items' column, in `interactions` and in `items`.
        k: The number of items to draw.
        per: With `"user"`, each user gets `k` items. With `"positive"`, they get `k` for each of their rows in
            `interactions`.
        weight: A column of `items`, or `"popularity"` for an item's number of rows in `interactions`. Each draw is in
            proportion to it, and an item whose weight is zero or NULL is never drawn. By default, draws are uniform.
        users: The users to draw for. By default, they are those in `interactions`.
        items: The items to draw from. By default, they are those in `interactions`.
        seed: Makes the sample the same for the same rows, whatever their order and the number of threads.
        threads: As in `connect`.
        memory_limit: As in `connect`.
    """
    if per not in ("user", "positive"):
        raise InvalidError(f"per must be 'user' or 'positive', and not {per!r}")
    limit = f"{_count(k)} * u.positives" if per == "positive" else f"{_count(k)}"

    database = Database(threads=threads, memory_limit=memory_limit)
    if seed is not None:
        database.execute(f"SET nonesuch.seed = '{operator.index(seed) % 2**64}'")
    pairs = _UnseenPairs(database, interactions, user, item, users, items)

    candidates, order = pairs.items(weight), "random()"
    if weight is not None:
        pairs.check_weights(weight)
        candidates, order = f"SELECT * FROM ({candidates}) WHERE score > 0", "-ln(random()) / i.score"
    return pairs.first_of_each_user(pairs.users(with_positives=per == "positive"), candidates, order, limit)


def top_unseen(
    interactions: TableLike,
    *,
    user: str,
    item: str,
    k: int,
    by: str = _POPULARITY,
    users: TableLike | None = None,
    items: TableLike | None = None,
    rank: str | None = None,
    threads: int | None = None,
    memory_limit: int | str | None = None,
) -> Result:
    """Find the `k` best items that each user has not interacted with.

    The result has the columns `user` and `item`, in no particular order of rows. Of two items with the same score, the
    one with the lesser id is better.

    Args:
        interactions: The pairs that have been seen. They may repeat.
        user: The name of the users' column, in `interactions` and in `users`.
        item: The name of the items' column, in `interactions` and in `items`.
        k: The number of items for each user.
        by: The score, of which the greatest is best and NULL is worst. It is a column of `items`, or `"popularity"` for
            an item's number of rows in `interactions`.
        users: The users to find items for. By default, they are those in `interactions`.
        items: The items to choose from. By default, they are those in `interactions`.
        rank: The name of a third column, which is 1 for a user's best item, 2 for the next, and so on.
        threads: As in `connect`.
        memory_limit: As in `connect`.
    """
    limit = f"{_count(k)}"
    pairs = _UnseenPairs(Database(threads=threads, memory_limit=memory_limit), interactions, user, item, users, items)
    order = "i.score DESC NULLS LAST, i.id"
    return pairs.first_of_each_user(pairs.users(with_positives=False), pairs.items(by), order, limit, rank)


def _count(k: int) -> int:
    if operator.index(k) < 0:
        raise InvalidError(f"k must not be negative, but is {k}")
    return operator.index(k)


class _UnseenPairs:
    """Registers the tables of one call, and writes the parts of its query."""

    def __init__(
        self,
        database: Database,
        interactions: TableLike,
        user: str,
        item: str,
        users: TableLike | None,
        items: TableLike | None,
    ) -> None:
        if user == item:
            raise InvalidError(f"user and item must be two columns, but both are '{user}'")
        self._database, self._user, self._item = database, user, item
        # The SQL type of each column of each table that was given.
        self._columns: dict[str, dict[str, str]] = {}
        self._register("interactions", interactions, user, item)
        if users is not None:
            self._register("users", users, user)
        if items is not None:
            self._register("items", items, item)

    def users(self, *, with_positives: bool) -> str:
        """Write the query for each user's `id`, and their number of `positives` if that is asked for."""
        source = "users" if "users" in self._columns else "interactions"
        ids = _grouped(source, self._user)
        if not with_positives:
            return ids
        counts = _grouped("interactions", self._user, f"count({quote(self._item)}) AS positives")
        return counts if source == "interactions" else f"SELECT * FROM ({counts}) c WHERE c.id IN ({ids})"

    def items(self, score: str | None) -> str:
        """Write the query for each item's `id`, and its `score` if one is named."""
        source = "items" if "items" in self._columns else "interactions"
        if score is None:
            return _grouped(source, self._item)
        if score in self._columns.get("items", ()):
            # An item that is listed twice must still be one candidate.
            return _grouped("items", self._item, f"max({quote(score)}) AS score")
        if score != _POPULARITY:
            raise InvalidError(f"'{score}' is neither '{_POPULARITY}' nor a column of the table given as items")

        counts = _grouped("interactions", self._item, "count(*) AS score")
        if source == "interactions":
            return counts
        ids = _grouped("items", self._item)
        return f"SELECT a.id, coalesce(c.score, 0) AS score FROM ({ids}) a LEFT JOIN ({counts}) c ON c.id = a.id"

    def check_weights(self, weight: str) -> None:
        """Raise an error if the column `weight` of the items has a value that cannot be a weight."""
        sql_type = self._columns.get("items", {}).get(weight)
        if sql_type is None:
            return
        if not sql_type.startswith(_NUMBER_TYPES) or sql_type.endswith("[]"):
            raise InvalidError(f"the weights in '{weight}' must be numbers, and not {sql_type}")
        values = f"SELECT CAST({quote(weight)} AS DOUBLE) AS w FROM items"
        query = f"SELECT w FROM ({values}) WHERE w < 0 OR isnan(w) OR w = ? LIMIT 1"
        for (value,) in self._database.sql(query, [float("inf")]).fetchall():
            raise InvalidError(f"the weights in '{weight}' must be finite and not negative, but one is {value}")

    def first_of_each_user(self, users: str, items: str, order: str, limit: str, rank: str | None = None) -> Result:
        """Run the query for each user's first `limit` unseen items in `order`."""
        user, item = quote(self._user), quote(self._item)
        position = f"row_number() OVER (PARTITION BY u.id ORDER BY {order})"
        # The caller's names are given last, so that they cannot hide a name that the inner query uses.
        inner, outer = "u.id AS user_id, i.id AS item_id", f"r.user_id AS {user}, r.item_id AS {item}"
        if rank in (self._user, self._item):
            raise InvalidError(f"rank must name a new column, and not '{rank}'")
        if rank is not None:
            inner += f", {position} AS place"
            outer += f", CAST(r.place AS BIGINT) AS {quote(rank)}"
        return self._database.sql(
            f"""SELECT {outer} FROM (
                SELECT {inner} FROM ({users}) u, ({items}) i
                WHERE NOT EXISTS (SELECT 1 FROM interactions s WHERE s.{user} = u.id AND s.{item} = i.id)
                QUALIFY {position} <= {limit}) r"""
        )

    def _register(self, name: str, table: TableLike, *required: str) -> None:
        self._database.register(name, table)
        with self._database.sql(f"SELECT * FROM {name} LIMIT 0") as empty:
            self._columns[name] = dict(zip(empty.columns, empty.types, strict=True))
        for column in required:
            if column not in self._columns[name]:
                raise InvalidError(f"{name} has no column '{column}'; its columns are {list(self._columns[name])}")


def _grouped(table: str, key: str, *aggregates: str) -> str:
    """Write the query for the distinct values of `key` other than NULL, as `id`, with `aggregates` for each."""
    column = f"t.{quote(key)}"
    return f"SELECT {', '.join([f'{column} AS id', *aggregates])} FROM {table} t WHERE {column} IS NOT NULL GROUP BY {column}"
