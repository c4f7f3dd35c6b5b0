//! Compares our engines with DataFusion's joins on inputs of many morsels, where the engines split their work among
//! threads.

use nonesuch::{Database, Engine, Options};

use crate::rows;

/// `seen` has repeated pairs, NULLs, and ids that no other table has. Half of its rows are of one person.
const TABLES: &str = "
    CREATE TABLE people AS SELECT value AS id, value % 7 AS town, value * 1000000007 AS code, 'person number ' || value AS name
        FROM range(300);
    CREATE TABLE things AS SELECT value AS id, value % 7 AS town, value * 31 % 101 AS price, 'thing ' || value AS name
        FROM range(700) WHERE value <> 350;
    CREATE TABLE seen AS
        SELECT person, thing, person * 1000000007 AS code, 'person number ' || person AS who, 'thing ' || thing AS what, n % 13 AS paid
        FROM (SELECT value AS n, CASE WHEN value % 2 = 0 THEN 5 ELSE value * value % 311 END AS person,
                     nullif(value * 7919 % 1000003 % 709, 9) AS thing FROM range(560000));
    CREATE TABLE offers AS SELECT value % 7 AS town, value * value % 701 AS thing, value % 5 AS price FROM range(900);";

const UNSEEN: &str = "NOT EXISTS (SELECT 1 FROM seen s WHERE s.person = p.id AND s.thing = t.id)";

#[test]
fn the_engines_agree_on_inputs_of_many_morsels() {
    let database = Database::with_options(Options::default().threads(3)).unwrap();
    database.execute(TABLES).unwrap();
    let queries = [
        format!("SELECT p.id, count(*), sum(t.price), max(t.price), max(t.name) FROM people p, things t WHERE {UNSEEN} GROUP BY 1"),
        format!("SELECT p.id, t.id FROM people p JOIN things t USING (town) WHERE {UNSEEN}"),
        format!(
            "SELECT p.id, p.town, count(*), min(coalesce(o.price, t.price)) FROM people p CROSS JOIN things t
             LEFT JOIN offers o ON o.town = p.town AND o.thing = t.id WHERE {UNSEEN} GROUP BY 1, 2"
        ),
        "SELECT t.name, count(*) FROM people p, things t
         WHERE NOT EXISTS (SELECT 1 FROM seen s WHERE s.code = p.code AND s.what = t.name) GROUP BY 1"
            .into(),
        "SELECT p.id, count(*), sum(coalesce(s.paid + 1, t.price)), log_sum_exp(s.paid) > 16 FROM people p CROSS JOIN things t
         LEFT JOIN seen s ON s.person = p.id AND s.thing = t.id GROUP BY 1"
            .into(),
        "SELECT s.who, count(*), sum(s.paid * o.price) FROM seen s JOIN people p ON p.id = s.person
         JOIN offers o ON o.town = p.town AND o.thing = s.thing + 1 GROUP BY 1"
            .into(),
        "SELECT s.person, count(*), sum(s.paid * t.price), min(t.name) FROM seen s JOIN things t ON t.id = s.thing
         WHERE t.id % 9 <> 4 GROUP BY 1"
            .into(),
        // The largest table is encoded as it is scanned, and determines all the other variables.
        "SELECT p.town, t.price, count(*), sum(s.paid * t.price), max(p.name) FROM seen s JOIN people p ON p.id = s.person
         JOIN things t ON t.id = s.thing WHERE p.town <= t.town GROUP BY 1, 2"
            .into(),
    ];
    for sql in queries {
        let answer = |engine: Engine| {
            database.execute(&format!("SET nonesuch.engine = '{engine}'")).unwrap();
            let mut lines = rows(&database, &sql);
            lines.sort();
            lines
        };
        let wanted = answer(Engine::DataFusion);
        assert!(wanted.len() > 100, "only {} rows for {sql}", wanted.len());
        assert!(answer(Engine::NestedLoop) == wanted, "the nested loop differs on {sql}");
        assert!(answer(Engine::Auto) == wanted, "auto differs on {sql}");
    }
}

/// Each join has runs of hundreds of rows, and more rows than a few batches.
#[test]
fn listings_in_runs_agree_for_every_layout_of_a_column() {
    let database = Database::with_options(Options::default().threads(3)).unwrap();
    let columns = "CAST(n % 100 AS TINYINT) AS tiny, CAST(n AS DECIMAL(20, 2)) AS exact, n % 3 = 0 AS flag,
        arrow_cast('a text that is not inlined ' || n, 'Utf8View') AS long, arrow_cast('t' || n, 'Utf8') AS plain,
        arrow_cast(n, 'Timestamp(Second, Some(\"+02:00\"))') AS at, [n] AS list";
    let table = |name: &str, rows: usize| {
        format!(
            "CREATE TABLE {name} AS SELECT value * 7 % {rows} AS id, value % 2 AS k, value % 53 AS x, {columns}
             FROM (SELECT value, nullif(value, value / 5 * 5) AS n FROM range({rows}));"
        )
    };
    let link = "CREATE TABLE link AS SELECT value AS a, value % 2 AS k FROM range(290);";
    database.execute(&[&table("a", 300), &table("b", 600), link].concat()).unwrap();

    let queries = [
        "SELECT a.*, b.tiny AS t, b.exact AS e, b.flag AS f, b.long AS l, b.plain AS p, b.at AS a, b.list AS s FROM a JOIN b USING (k)",
        "SELECT a.long, b.long AS other FROM a, b WHERE NOT EXISTS (SELECT 1 FROM link l WHERE l.a = a.id AND l.a = b.id)",
        "SELECT a.id, b.id AS other FROM a JOIN link l ON l.a = a.id JOIN b ON b.k = l.k WHERE a.x < b.x",
        "SELECT a.id, b.id AS other FROM a JOIN link l ON l.a = a.id JOIN b ON b.k = l.k WHERE a.tiny >= b.tiny",
    ];
    for (sql, ours) in queries.into_iter().zip([Engine::Linear, Engine::Linear, Engine::Auto, Engine::Auto]) {
        let answer = |engine: Engine| {
            database.execute(&format!("SET nonesuch.engine = '{engine}'")).unwrap();
            let mut lines = rows(&database, sql);
            lines.sort();
            (lines, database.explain(sql, &[]).unwrap()[0].engine())
        };
        let ((got, engine), (wanted, _)) = (answer(ours), answer(Engine::DataFusion));
        assert!(engine != Engine::DataFusion && wanted.len() > 20_000 && got == wanted, "{engine}: {sql}");
    }
}
